"""From a caller's nodes to an axis: their order, their repeats, and how they close a circle."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxfh._axes.axis import Axis, axis_of, wrap
from jaxfh._engine import arrays, sizes
from jaxfh._engine.arrays import A, HostOrDevice, argmin, constant, namespace, nan_unless, take
from jaxfh._engine.branches import any_in_batch
from jaxfh._engine.operation import Kernel, Operation, Workload
from jaxfh._engine.primitive import bind

Permutation = HostOrDevice | None  # that sorts a caller's nodes, if they need one; see `unpadded`
# The ends close a circle if they are one period apart to this fraction of the gaps beside them.
CLOSING = 0.01


def descends(x: A) -> A:
    """Whether nodes are listed from right to left, so that their repeats are too."""
    rises = (x[1:] > x[:-1]) & (x[1:] < np.inf)
    falls = (x[1:] < x[:-1]) & (x[:-1] < np.inf)
    # This is falls.any() & ~rises.any(), with one reduction to compile.
    return (2 * rises.astype(np.int8) + falls.astype(np.int8)).max(initial=0) == 1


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
    xp = namespace(x)
    count = (x != np.inf).sum(dtype=np.int32)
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
    xp = namespace(x)
    x = constant(x)
    second, last_but_one = (take(x, i) for i in beside_ends(x))
    gap = xp.minimum(second - x.min(), x.max() - last_but_one)
    return mismatch(x, period) <= xp.maximum(resolution(x, period, dtype), CLOSING * gap)


def into_one_turn(x: A, period: float, closed: A) -> A:
    """Nodes in any order, wrapped. The repeat that closes a circle lands exactly a period on."""
    start = x.min()
    return namespace(x).where(closed & (x == x.max()), start + period, wrap(x, start, period))


def arrange(
    x: A, period: float | None, given: np.dtype, may_repeat: bool, ascending: bool = False
) -> tuple[Axis, Permutation]:
    """The axis of nodes that were `given` in some dtype, and the permutation that sorts them.

    It is all NaN if a node is not finite, or if two are the same point. But nodes that
    `may_repeat` may be exactly equal, and on a line they may be +inf. Nodes that have been on an
    axis before are `ascending`.
    """
    xp = namespace(x)
    x = arrays.rounded(x)
    places = x
    valid = True
    least_gap: A | float = 0.0
    if period is not None:
        least_gap = resolution(x, period, given)
        # Nodes that were wrapped before close exactly or not at all.
        closed = mismatch(x, period) <= least_gap if ascending else is_closed(x, period, given)
        places = into_one_turn(x, period, closed)
        across_seam = places.min() + period - places.max()
        valid = xp.isfinite(least_gap) & (closed | (across_seam > least_gap))

    order = None if ascending else argsort(places, x if may_repeat else None)
    if order is not None and may_repeat and period is None:
        order = unpadded(x, order)
    places = take(places, order)

    valid = valid & xp.isfinite(places[0]) & xp.isfinite(places[-1])
    if not may_repeat or period is not None:
        is_repeat = may_repeat and xp.diff(take(x, order)) == 0
        valid &= ((xp.diff(places) > least_gap) | is_repeat).all()
    return axis_of(places * nan_unless(valid, x.dtype), period), order


def refuse_repeats(x: np.ndarray, period: float, name: str, may_repeat: bool) -> None:
    """Raise if two concrete nodes are the same point of the circle, unless they close it.

    If they `may_repeat`, nodes that were given as exactly equal are no fault.
    """
    closed = is_closed(x.astype(np.float64), period, x.dtype)
    wrapped = into_one_turn(x.astype(np.float64), period, closed)
    order = np.argsort(wrapped, stable=True)
    gaps = np.diff(wrapped[order], append=wrapped.min() + period)
    same = gaps <= resolution(x, period, x.dtype)
    if may_repeat:
        same &= x[order] != x[np.roll(order, -1)]
    if closed:
        same = same[:-1]
    if same.any():
        first = np.argmax(same)
        i = order[first]
        j = order[(first + 1) % len(x)]
        raise ValueError(
            f"{name} has a repeated node: {name}[{i}] = {x[i]} and {name}[{j}] = {x[j]} are the "
            f"same with the period {period}. Remove one; only the smallest and the largest node "
            "may be the same, one period apart."
        )
