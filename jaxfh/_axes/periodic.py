"""Nodes on a circle: how they are brought into one turn, and their weights."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias

import numpy as np
from jax.typing import DTypeLike

from jaxfh._engine.arrays import (
    A,
    Flag,
    Index,
    argmin,
    constant,
    namespace,
    power_of_two,
    rounded,
    take,
)
from jaxfh._local.knots import Knots, Ring
from jaxfh._rational import weights
from jaxfh._rational.weights import Line

# The ends close a table if they are one period apart to this fraction of the gaps beside them.
CLOSING = 0.01


class Circle(NamedTuple, Generic[A]):
    """The weights of N sorted nodes in the turn that starts at the first.

    A closed table lists its first node again one period on. That node keeps its place, so
    that shapes do not depend on values, and has the weight 0.
    """

    x: A  # (N,)
    xi: A  # (N,)
    sin: A  # (N,): of π (x − x_0)/period
    cos: A
    period: A
    closed: A  # 1.0 or 0.0


Prepared: TypeAlias = Line[A] | Circle[A] | Knots[A]  # sorted nodes, as some method needs them
Periodic = Circle, Ring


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


def wrap(t: A, start: A, period: A | float) -> A:
    """t in the turn from `start` up to, but not including, `start + period`.

    The period and the number of turns are each split into halves, whose products are exact.
    So a t far away keeps its phase, whether or not the compiler fuses products with sums.
    """
    xp, t = namespace(t, start, period), rounded(t)
    info = np.finfo(xp.result_type(t, start))
    length, half = xp.asarray(period, info.dtype), (info.nmant + 2) // 2
    high = (constant(length).view(f"int{info.bits}") >> half << half).view(info.dtype)
    for turns, whole in (2.0**half, xp.round), (1.0, xp.floor):
        count = whole(constant((t - start) / length) / turns) * turns
        t = (t - count * high) - count * (length - high)
    # What is still outside is within its own rounding error of the seam.
    return xp.where((t < start) | (t >= start + length), constant(start) + (t - constant(t)), t)


def into_one_turn(x: A, period: float, closed: A) -> A:
    """Nodes in any order, wrapped. The repeat that closes a table lands exactly a period on."""
    xp, start = namespace(x), x.min()
    return xp.where(closed & (x == x.max()), start + period, wrap(x, start, period))


def edges(w: Prepared[A]) -> A:
    """The ends of the intervals: the nodes, and on a circle the first again a period on."""
    if not isinstance(w, Periodic):
        return w.x
    xp = namespace(w.x)
    return xp.concatenate([w.x, xp.where(w.closed > 0, w.x[-1:], w.x[:1] + w.period)])


def unrolled(x: A, period: A, closed: A, index: A) -> A:
    """The nodes with these indices, counting on into other turns."""
    turn, place = namespace(x).divmod(index, len(x) - closed.astype(index.dtype))
    return take(x, place) + turn.astype(x.dtype) * period


def length_and_closing(x: A, period: float) -> tuple[A, A]:
    """The fields `period` and `closed`, for sorted nodes from `into_one_turn`."""
    length = namespace(x).asarray(period, x.dtype)
    return length, (x[-1] >= x[0] + length).astype(x.dtype)


def circle(
    x: A, period: float, d: int, balanced: Flag, k: Index, omega: Callable[..., A]
) -> Circle[A]:
    """The weights of sorted nodes from `into_one_turn`: those of the middle of many turns."""
    xp, (length, closed) = namespace(x), length_and_closing(x, period)
    turns = unrolled(x, length, closed, xp.arange(-d - 1, len(x) + d + 1, dtype=np.int32))
    omegas = weights.omegas(turns, d, weights.mean_unit(turns, d), balanced, k, omega)
    xi = weights.zeta_xi_eta(omegas, 0, k)[1][d + 1 : -d - 1]
    xi = xp.concatenate([xi[:-1], xi[-1:] * (1 - closed)])
    xi, angle = xi / power_of_two(xp.abs(xi).max()), (x - x[0]) * (np.pi / length)
    return Circle(x, xi, xp.sin(angle), xp.cos(angle), length, closed)


def merge_repeat(w: Prepared[A], array: A, axis: int) -> A:
    """Give both ends of a closed table their mean, along an axis of sorted nodes."""
    if not isinstance(w, Periodic):
        return array
    xp = namespace(array, w.x)
    array, index = xp.moveaxis(array, axis, -1), xp.arange(len(w.x))
    at_ends = ((index == 0) | (index == len(index) - 1)) & (w.closed > 0)
    mean = array[..., :1] / 2 + array[..., -1:] / 2
    return xp.moveaxis(xp.where(at_ends[(None,) * (array.ndim - 1)], mean, array), -1, axis)
