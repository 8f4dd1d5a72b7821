"""Nodes on a circle: how they are brought into one turn, and their weights."""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxfh._formula.weights import Line, unevenness, zeta_xi_eta
from jaxfh._jax.arrays import HostOrDevice, argmin, constant, namespace, power_of_two, take

_Numbers = TypeVar("_Numbers", np.ndarray, Array)

# The ends close a table if they are one period apart to this fraction of the gaps beside them.
CLOSING = 0.01


class Circle(NamedTuple):
    """The weights of N sorted nodes in the turn that starts at the first.

    A closed table lists its first node again one period on. That node keeps its place, so
    that shapes do not depend on values, and has the weight 0.
    """

    x: Any  # (N,)
    xi: Any  # (N,)
    sin: Any  # (N,): of π (x − x_0)/period
    cos: Any
    period: Any
    closed: Any  # 1.0 or 0.0
    uneven: Any  # the `unevenness` of the `edges`


def resolution(x: Any, period: Any, dtype: Any) -> Any:
    """The distance within which two nodes of this type are the same point of the circle."""
    xp = namespace(x)
    return 4 * float(np.finfo(dtype).eps) * xp.maximum(xp.abs(constant(x)).max(), period)


def mismatch(x: HostOrDevice, period: float) -> HostOrDevice:
    """By how much the smallest and the largest node miss being one period apart."""
    return namespace(x).abs(x.max() - x.min() - period)


def beside_ends(x: HostOrDevice) -> tuple[HostOrDevice, HostOrDevice]:
    """The indices of the second smallest node and of the second largest."""
    xp = namespace(x)
    return argmin(xp.where(x > x.min(), x, np.inf)), argmin(xp.where(x < x.max(), -x, np.inf))


def is_closed(x: HostOrDevice, period: float, dtype: DTypeLike) -> HostOrDevice:
    """Whether the two ends are the same node, to rounding or to the digits that people print."""
    xp, x = namespace(x), constant(x)
    second, last_but_one = (take(x, i) for i in beside_ends(x))
    gap = xp.minimum(second - x.min(), x.max() - last_but_one)
    return mismatch(x, period) <= xp.maximum(resolution(x, period, dtype), CLOSING * gap)


def wrap(t: _Numbers, start: HostOrDevice, period: HostOrDevice | float) -> _Numbers:
    """t in the turn from `start` up to, but not including, `start + period`.

    The period and the number of turns are each split into halves, whose products are exact.
    So a t far away keeps its phase, whether or not the compiler fuses products with sums.
    """
    xp = namespace(t, start, period)
    info = np.finfo(xp.result_type(t, start))
    period = xp.asarray(period, info.dtype)
    half = (info.nmant + 2) // 2
    high = (constant(period).view(f"int{info.bits}") >> half << half).view(info.dtype)
    for turns, rounded in (2.0**half, xp.round), (1.0, xp.floor):
        count = rounded(constant((t - start) / period) / turns) * turns
        t = (t - count * high) - count * (period - high)
    # What is still outside is within its own rounding error of the seam.
    return xp.where((t < start) | (t >= start + period), constant(start) + (t - constant(t)), t)


def into_one_turn(x: _Numbers, period: float, closed: HostOrDevice) -> _Numbers:
    """Nodes in any order, wrapped. The repeat that closes a table lands exactly a period on."""
    xp, start = namespace(x), x.min()
    return xp.where(closed & (x == x.max()), start + period, wrap(x, start, period))


def edges(w: Circle | Line) -> Any:
    """The ends of the intervals: the nodes, and on a circle the first again a period on."""
    if isinstance(w, Line):
        return w.x
    xp = namespace(w.x)
    return xp.concatenate([w.x, xp.where(w.closed > 0, w.x[-1:], w.x[:1] + w.period)])


def unrolled(x: Any, period: Any, closed: Any, index: Any) -> Any:
    """The nodes with these indices, counting on into other turns."""
    turn, place = namespace(x).divmod(index, len(x) - closed.astype(index.dtype))
    return take(x, place) + turn.astype(x.dtype) * period


def circle(x: Any, period: float, d: int, *options: Any) -> Circle:
    """The weights of sorted nodes from `into_one_turn`: those of the middle of many turns.

    The `options` are those of `zeta_xi_eta`.
    """
    xp, count = namespace(x), len(x)
    length = xp.asarray(period, x.dtype)
    closed = (x[-1] >= x[0] + length).astype(x.dtype)
    index = xp.arange(-d - 1, count + d + 1, dtype=np.int32)
    xi = zeta_xi_eta(unrolled(x, length, closed, index), d, 0, *options)[1][d + 1 : -d - 1]
    xi = xp.concatenate([xi[:-1], xi[-1:] * (1 - closed)])
    angle = (x - x[0]) * (np.pi / length)
    w = Circle(
        x, xi / power_of_two(xp.abs(xi).max()), xp.sin(angle), xp.cos(angle), length, closed, 0
    )
    return w._replace(uneven=unevenness(edges(w)))


def merge_repeat(w: Circle, array: Any, axis: int) -> Any:
    """Give both ends of a closed table their mean, along an axis of sorted nodes."""
    xp = namespace(array, w.x)
    array, index = xp.moveaxis(array, axis, -1), xp.arange(len(w.x))
    at_ends = ((index == 0) | (index == len(index) - 1)) & (w.closed > 0)
    mean = array[..., :1] / 2 + array[..., -1:] / 2
    return xp.moveaxis(xp.where(at_ends[(None,) * (array.ndim - 1)], mean, array), -1, axis)
