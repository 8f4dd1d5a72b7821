"""From a caller's nodes to an axis: their order, their repeats, and how they close a circle."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxfh._axes.axis import Axis, axis_of, wrap
from jaxfh._engine import arrays, sizes
from jaxfh._engine.arrays import A, HostOrDevice, argmin, constant, namespace, nan_unless, take
from jaxfh._engine.operation import Kernel, Operation, Workload
from jaxfh._engine.primitive import as_primitive, bind
from jaxfh._engine.sharding import jit_auto, spec_of
from jaxfh._engine.unstable import at_source
from jaxfh._engine.workarounds import any_in_batch

Permutation = HostOrDevice | None  # that sorts a caller's nodes, if they need one; see `unpadded`
# The ends close a table if they are one period apart to this fraction of the gaps beside them.
CLOSING = 0.01


def descends(x: A) -> A:
    """Whether a table is listed from right to left, so that its repeats are too."""
    rises, falls = (x[1:] > x[:-1]) & (x[1:] < np.inf), (x[1:] < x[:-1]) & (x[:-1] < np.inf)
    return (2 * rises.astype(np.int8) + falls.astype(np.int8)).max(initial=0) == 1  # in one pass


@dataclass(frozen=True)
class _Argsort(Operation):
    def plain(self, work: Workload, **_: object) -> Kernel:
        def function(x: Array, listed: Array | None) -> list[Array]:
            index = jnp.arange(len(x), dtype=jnp.int32)

            def sort() -> Array:
                if listed is None:
                    return lax.sort_key_val(x, index)[1]
                ties = jnp.where(descends(listed), -index, index)
                return jnp.abs(lax.sort((x, ties), num_keys=2)[1])

            if listed is None and work.members * len(x) <= sizes.FEW_NODES:
                return [sort()]
            return [lax.cond(any_in_batch(~(x[1:] >= x[:-1])), sort, lambda: index)]

        return Kernel(function)


def argsort(x: A, listed: A | None) -> A:
    """The permutation that sorts x, with any NaN last. It costs little if x is sorted already.

    Repeats keep their order, or go backwards if the nodes descend as they were `listed`.
    """
    if isinstance(x, Array):
        return bind(_Argsort(), {}, x=constant(x), listed=lax.stop_gradient(listed))[0]
    if listed is not None and descends(listed):
        return len(x) - 1 - np.argsort(x[::-1], stable=True)
    return np.argsort(x, stable=True)


def unpadded(x: A, order: A) -> A:
    """The order of x, with the last finite node again in the place of each node of +inf.

    A repeat adds nothing to a piecewise curve, and nothing then reads the padding or its values.
    """
    xp, count = namespace(x), (x != np.inf).sum(dtype=np.int32)
    return take(order, xp.clip(count - 1, 0, xp.arange(len(x), dtype=np.int32)))


def resolution(x: A, period: float, dtype: DTypeLike) -> A:
    """The distance within which two nodes of this type are the same point of the circle."""
    xp = namespace(x)
    return 4 * float(xp.finfo(dtype).eps) * xp.maximum(xp.abs(constant(x)).max(), period)


def mismatch(x: A, period: float) -> A:
    """By how much the smallest and the largest node miss being one period apart."""
    return namespace(x).abs(x.max() - x.min() - period)


def beside_ends(x: A) -> tuple[A, A]:
    """The indices of the second smallest node and of the second largest."""
    xp = namespace(x)
    return argmin(xp.where(x > x.min(), x, np.inf)), argmin(xp.where(x < x.max(), -x, np.inf))


def is_closed(x: A, period: float, dtype: DTypeLike) -> A:
    """Whether the two ends are the same node, to rounding or to the digits that people print."""
    xp, x = namespace(x), constant(x)
    second, last_but_one = (take(x, i) for i in beside_ends(x))
    gap = xp.minimum(second - x.min(), x.max() - last_but_one)
    return mismatch(x, period) <= xp.maximum(resolution(x, period, dtype), CLOSING * gap)


def into_one_turn(x: A, period: float, closed: A) -> A:
    """Nodes in any order, wrapped. The repeat that closes a table lands exactly a period on."""
    xp, start = namespace(x), x.min()
    return xp.where(closed & (x == x.max()), start + period, wrap(x, start, period))


def arrange(
    x: A, period: float | None, given: np.dtype, may_repeat: bool, ascending: bool = False
) -> tuple[Axis, Permutation]:
    """The axis of nodes that were `given` in some dtype, and the permutation that sorts them.

    It is all NaN if a node is not finite, or if two are the same point. But nodes that
    `may_repeat` may be exactly equal, and on a line they may be +inf. Nodes that have been on an
    axis before are `ascending`.
    """
    xp, x = namespace(x), arrays.rounded(x)
    places, valid, least = x, True, 0.0 if period is None else resolution(x, period, given)
    if period is not None:
        # Nodes that were wrapped before close exactly or not at all.
        closed = mismatch(x, period) <= least if ascending else is_closed(x, period, given)
        places = into_one_turn(x, period, closed)
        valid = xp.isfinite(least) & (closed | (places.min() + period - places.max() > least))
    order = None if ascending else argsort(places, x if may_repeat else None)
    if order is not None and may_repeat and period is None:
        order = unpadded(x, order)
    places = take(places, order)
    valid = valid & xp.isfinite(places[0]) & xp.isfinite(places[-1])
    if not may_repeat or period is not None:
        repeats = may_repeat and xp.diff(take(x, order)) == 0
        valid &= ((xp.diff(places) > least) | repeats).all()
    return axis_of(places * nan_unless(valid, x.dtype), period), order


def _ends(x: A) -> list[A]:
    """The indices of the first and the last node in ascending order."""
    xp, backwards, last = namespace(x), descends(x), len(x) - 1
    return [xp.where(backwards, last, argmin(x)), xp.where(backwards, 0, last - argmin(-x[::-1]))]


def refuse_repeats(x: np.ndarray, period: float, name: str, may_repeat: bool) -> None:
    """Raise if two concrete nodes are the same point of the circle, unless they close it.

    If they `may_repeat`, nodes that were given as exactly equal are no fault.
    """
    closed = is_closed(x.astype(np.float64), period, x.dtype)
    wrapped = into_one_turn(x.astype(np.float64), period, closed)
    order = np.argsort(wrapped, stable=True)
    gaps = np.diff(wrapped[order], append=wrapped.min() + period)
    same = gaps <= resolution(x, period, x.dtype)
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
    if arrays.is_traced(x, y):
        with at_source(x, y):
            return _nan_unless_agreeing(x, y, period, axis)
    x, values = arrays.on_host(x), arrays.on_host(y)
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
    xp, ends = namespace(x, y), _ends(x)
    inner = beside_ends(x)
    first, last, second, last_but_one = (take(y, i[None], axis) for i in ends + list(inner))
    size, missed = xp.abs(y).max(axis, keepdims=True), mismatch(x, period)
    # The rounding of a node moves y by as much as its slope allows, about π n size/period.
    rounding = xp.maximum(resolution(x, period, x.dtype), missed) * (len(x) / period)
    slack = (xp.minimum(rounding, 1e-3).astype(size.dtype) + 16 * np.finfo(y.dtype).eps) * size
    # Ends that were printed with few digits may differ by more, as their own slopes show.
    for end, beside, rise in zip(ends, inner, (second - first, last_but_one - last), strict=True):
        gap = xp.maximum(xp.abs(take(x, beside) - take(x, end)), missed / CLOSING)
        slack += xp.abs(rise) * (missed / gap).astype(size.dtype)
    return ~(is_closed(x, period, x.dtype) & (xp.abs(first - last) > slack))


@jit_auto("period", "axis", spec=lambda y, **_: spec_of(y))
def _nan_unless_agreeing(x: Array, y: Array, period: float, axis: int) -> Array:
    def mark(x: Array, y: Array) -> list[Array]:
        agrees = _agreement(x, lax.stop_gradient(y), period, axis)
        return [y * nan_unless(agrees, jnp.finfo(y.dtype).dtype)]

    return as_primitive(mark, linear=("y",), x=lax.stop_gradient(x), y=y)[0]
