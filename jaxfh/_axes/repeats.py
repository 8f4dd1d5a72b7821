"""Repeated nodes: the order in which they count, and which ones a period allows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._axes import periodic
from jaxfh._engine import arrays
from jaxfh._engine.arrays import A, HostOrDevice, argmin, is_traced, on_host, take
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.sharding import jit_auto, spec_of
from jaxfh._engine.unstable import at_source


def descends(x: A) -> A:
    """Whether a table is listed from right to left, so that its repeats are too."""
    return (x[1:] <= x[:-1]).all() & (x[-1] < x[0])


def host_argsort(x: np.ndarray, backwards: np.ndarray | None) -> np.ndarray:
    """The permutation that sorts x. Repeats keep their order, or go `backwards`."""
    return (
        len(x) - 1 - np.argsort(x[::-1], stable=True) if backwards else np.argsort(x, stable=True)
    )


def _ends(x: A) -> list[A]:
    """The indices of the first and the last node in ascending order."""
    xp, backwards, last = arrays.namespace(x), descends(x), len(x) - 1
    return [xp.where(backwards, last, argmin(x)), xp.where(backwards, 0, last - argmin(-x[::-1]))]


def refuse_repeats(x: np.ndarray, period: float, name: str, may_repeat: bool) -> None:
    """Raise if two concrete nodes are the same point of the circle, unless they close it.

    If they `may_repeat`, nodes that were given as exactly equal are no fault.
    """
    closed = periodic.is_closed(x.astype(np.float64), period, x.dtype)
    wrapped = periodic.into_one_turn(x.astype(np.float64), period, closed)
    order = np.argsort(wrapped, stable=True)
    gaps = np.diff(wrapped[order], append=wrapped.min() + period)
    same = gaps <= periodic.resolution(x, period, x.dtype)
    same = (same & ~((x[order] == x[np.roll(order, -1)]) & may_repeat))[: len(x) - closed]
    if same.any():
        i, j = np.roll(order, -np.argmax(same))[[0, 1 % len(x)]]
        raise ValueError(
            f"{name} has a repeated node: {name}[{i}] = {x[i]} and {name}[{j}] = {x[j]} are the "
            f"same with the period {period}. Remove one; only the smallest and the largest node "
            "may be the same, one period apart."
        )


def agreeing(
    x: HostOrDevice, y: HostOrDevice, period: float | None, axis: int, name: str
) -> HostOrDevice:
    """y, if both ends of a closed table have the same value. Traced, a channel is else NaN."""
    if period is None or y.size == 0:
        return y
    if is_traced(x, y):
        with at_source(x, y):
            return _nan_unless_agreeing(x, y, period, axis)
    x, values = on_host(x), on_host(y)
    if not _agreement(x, values, period, axis).all():
        i, j = _ends(x)
        apart = np.abs(take(values, i, axis) - take(values, j, axis)).max()
        raise ValueError(
            f"{name} disagrees by {apart:.3g} between the nodes {x[i]} and {x[j]}, which are the "
            f"same with the period {period}. Make the two values equal, or remove one node."
        )
    return y


def _agreement(x: A, y: A, period: float, axis: int) -> A:
    """For each channel, whether y is the same, to the rounding of x and y, at a repeated node."""
    xp, ends = arrays.namespace(x, y), _ends(x)
    inner = periodic.beside_ends(x)
    first, last, second, last_but_one = (take(y, i[None], axis) for i in ends + list(inner))
    size, missed = xp.abs(y).max(axis, keepdims=True), periodic.mismatch(x, period)
    # The rounding of a node moves y by as much as its slope allows, about π n size/period.
    rounding = xp.maximum(periodic.resolution(x, period, x.dtype), missed) * (len(x) / period)
    slack = (xp.minimum(rounding, 1e-3).astype(size.dtype) + 16 * np.finfo(y.dtype).eps) * size
    # Ends that were printed with few digits may differ by more, as their own slopes show.
    for end, beside, rise in zip(ends, inner, (second - first, last_but_one - last), strict=True):
        gap = xp.maximum(xp.abs(take(x, beside) - take(x, end)), missed / periodic.CLOSING)
        slack += xp.abs(rise) * (missed / gap).astype(size.dtype)
    return ~(periodic.is_closed(x, period, x.dtype) & (xp.abs(first - last) > slack))


@jit_auto("period", "axis", spec=lambda y, **_: spec_of(y))
def _nan_unless_agreeing(x: Array, y: Array, period: float, axis: int) -> Array:
    return as_primitive(_mark, period, axis, linear=("y",), x=jax.lax.stop_gradient(x), y=y)[0]


def _mark(period: float, axis: int, x: Array, y: Array) -> list[Array]:
    agrees = _agreement(x, jax.lax.stop_gradient(y), period, axis)
    return [y * arrays.nan_unless(agrees, jnp.finfo(y.dtype).dtype)]
