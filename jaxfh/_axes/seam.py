"""Periodic data that list their first node again at the end must have the same value there."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes.arrangement import CLOSING, beside_ends, descends, is_closed, mismatch, resolution
from jaxfh._engine.arrays import (
    A,
    Flag,
    HostOrDevice,
    argmin,
    is_traced,
    namespace,
    nan_unless,
    on_host,
    take,
)
from jaxfh._engine.devices import holds
from jaxfh._engine.sharding import jit_auto, spec_of
from jaxfh._engine.unstable import at_source
from jaxfh._engine.wrapping import as_primitive


def _ends(x: A) -> tuple[A, A]:
    """The indices of the first and the last node in ascending order."""
    xp = namespace(x)
    last = len(x) - 1
    backwards = descends(x)
    first_smallest = argmin(x)
    last_largest = last - argmin(-x[::-1])
    return xp.where(backwards, last, first_smallest), xp.where(backwards, 0, last_largest)


def _agreement(x: A, y: A, period: float, axis: int) -> A:
    """For each channel, whether y is the same, to the rounding of x and y, at a repeated node."""
    xp = namespace(x, y)

    def value(node: A) -> A:
        return take(y, node[None], axis)

    size = xp.abs(y).max(axis, keepdims=True)
    missed = mismatch(x, period)
    # The rounding of a node moves y by as much as its slope allows, about π n size/period.
    of_nodes = xp.maximum(resolution(x, period, x.dtype), missed) * (len(x) / period)
    of_values = 16 * np.finfo(y.dtype).eps
    slack = (xp.minimum(of_nodes, 1e-3).astype(size.dtype) + of_values) * size

    # Ends that were printed with few digits may differ by more, as their own slopes show.
    first, last = _ends(x)
    for end, beside in zip((first, last), beside_ends(x), strict=True):
        gap = xp.maximum(xp.abs(take(x, beside) - take(x, end)), missed / CLOSING)
        slack += xp.abs(value(beside) - value(end)) * (missed / gap).astype(size.dtype)
    differ = xp.abs(value(first) - value(last)) > slack
    return ~(is_closed(x, period, x.dtype) & differ)


@jit_auto("period", "axis", spec=lambda y, **_: spec_of(y))
def _nan_unless_agreeing(x: Array, y: Array, period: float, axis: int) -> Array:
    def mark(x: Array, y: Array) -> list[Array]:
        agrees = _agreement(x, lax.stop_gradient(y), period, axis)
        return [y * nan_unless(agrees, jnp.finfo(y.dtype).dtype)]

    return as_primitive(mark, linear=("y",), x=lax.stop_gradient(x), y=y)[0]


def _all_agree(period: float, axis: int, x: A, y: A) -> Flag:
    return _agreement(x, y, period, axis).all()


def agreeing(
    x: HostOrDevice, y: HostOrDevice, period: float | None, axis: int, name: str
) -> HostOrDevice:
    """y, if its two values at the seam agree. If not it raises, or traced that channel is NaN."""
    if period is None or y.size == 0:
        return y
    if is_traced(x, y):
        with at_source(x, y):
            return _nan_unless_agreeing(x, y, period, axis)
    if holds(_all_agree, x, y, static=(period, axis)):
        return y
    x = on_host(x)
    values = on_host(y)
    i, j = _ends(x)
    apart = np.abs(take(values, i, axis) - take(values, j, axis)).max()
    raise ValueError(
        f"{name} disagrees by {apart:.3g} between the nodes {x[i]} and {x[j]}, which are the "
        f"same with the period {period}. Make the two values equal, or remove one node."
    )
