"""The monotone method: each Taylor polynomial, limited until every piece is monotone.

A piece is monotone if all seven of its steps have the sign of its rise. A straight line with a
safe slope at each node achieves that. So each node takes safe + θ · (own − safe), with θ as near
to 1 as its two intervals allow. The steps are linear in θ, so θ is a minimum of ratios.

The result is continuous in y, because a ratio nears 0/0 only where all that it scales nears 0.
"""

from typing import Generic, NamedTuple, TypeVar

import jax

from jaxfh._curves.curve import Traits
from jaxfh._engine.arrays import A, add, namespace, ratio
from jaxfh._local.joining import steps
from jaxfh._local.method import LocalNodes

_Tree = TypeVar("_Tree")

_SAFE_SHARE = 13 / 14  # of a rise, that the six outer steps of the safe lines may take


def _affordable(available: A, needed: A) -> A:
    """min(1, available/needed), for `available` ≥ 0, with finite derivatives at 0/0."""
    xp = namespace(needed)
    enough = needed <= available
    return ratio(xp.where(enough, 1, available), xp.where(enough, 1, needed))


def _safe_slope(left: A, right: A) -> A:
    """The harmonic mean of two secants, as in Fritsch and Butland (1984), but at most 7/6 of the
    smaller. It is 0 if they differ in sign.
    """
    xp = namespace(left)
    small = xp.minimum(xp.abs(left), xp.abs(right))
    large = xp.maximum(xp.abs(left), xp.abs(right))
    sign = xp.where(xp.sign(left) == xp.sign(right), xp.sign(left), 0)
    return sign * small * xp.minimum(2 / (1 + _affordable(small, large)), 7 / 6)


def _at_peak(taylor: list[A], sign: A, reaches: list[A]) -> list[A]:
    """The nearest c_2 and c_3 that turn no step round, if the rise on the right has this sign."""
    xp = namespace(*taylor)
    bend = xp.maximum(sign * taylor[1], 0)
    left, right = (ratio(10 / 3 * bend, xp.where(reach > 0, reach, 1)) for reach in reaches)
    return [sign * bend, sign * xp.clip(sign * taylor[2], -right, left)]


def _inner(tree: _Tree) -> _Tree:
    """Without the first node and the last."""
    return jax.tree.map(lambda a: a[1:-1], tree)


class _Intervals(NamedTuple, Generic[A]):
    """The interval on one side of each node."""

    reach: A  # its length, in the node's unit
    exists: A
    rise: A

    @classmethod
    def of(cls, reach: A, rise: A) -> "_Intervals[A]":
        exists = reach > 0
        return cls(reach=reach, exists=exists, rise=namespace(rise, reach).where(exists, rise, 0))

    @property
    def secant(self) -> A:
        return ratio(self.rise, namespace(self.reach).where(self.exists, self.reach, 1))


def _of_both(left: _Intervals[A], right: _Intervals[A], factor: A) -> A:
    """The smaller factor beside each inner node, given those of the intervals between the nodes."""
    xp = namespace(factor)
    before = xp.where(left.exists[1:-1], factor[:-1], 1)
    after = xp.where(right.exists[1:-1], factor[1:], 1)
    return xp.minimum(before, after)


def _safe_slopes(left: _Intervals[A], right: _Intervals[A]) -> A:
    """Slopes at the inner nodes, whose straight lines leave every piece monotone."""
    xp = namespace(left.rise)
    before = left.secant
    after = right.secant
    slope = _safe_slope(xp.where(left.exists, before, after), xp.where(right.exists, after, before))
    size = xp.abs(slope)
    taken = (size[:-1] * right.reach[:-1] + size[1:] * left.reach[1:]) * (3 / 7)
    available = _SAFE_SHARE * xp.abs(right.rise[:-1])
    return _inner(slope) * _of_both(left, right, _affordable(available, taken))


class _Claim(NamedTuple, Generic[A]):
    """What each node's three steps take of the rise on one side, counted in its direction."""

    safe: A
    excess: A  # at θ = 1, or 0 if that gives some back
    most: A  # the largest θ that this node alone may have


def _claim(own: _Intervals[A], side: int, safe: A, excess: list[A], peak: A) -> _Claim[A]:
    """No step beside a node may turn round, and the node may not add more than the whole rise."""
    xp = namespace(safe)
    safe_step = xp.abs(safe) * own.reach / 7
    extra = [xp.sign(own.rise) * step for step in steps(excess, own.reach, side)]
    added = xp.maximum(add(extra), 0)
    backwards = xp.where(peak, 0, -xp.minimum(extra[1], extra[2]))
    most = xp.minimum(_affordable(safe_step, backwards), _affordable(xp.abs(own.rise), added))
    is_flat = own.exists & (own.rise == 0)
    return _Claim(safe=3 * safe_step, excess=added, most=xp.where(is_flat, 0, most))


def limited(y: A, gaps: list[A], taylor: list[A]) -> list[A]:
    """The `Limiter`. Each stage that looks at a node's neighbours loses a node at each end."""
    xp = namespace(y, *taylor)
    rises = y[1:] - y[:-1]
    left = _Intervals.of(reach=_inner(gaps[0]), rise=rises[:-1])
    right = _Intervals.of(reach=_inner(gaps[1]), rise=rises[1:])
    safe = _safe_slopes(left, right)
    left = _inner(left)
    right = _inner(right)

    # A slope of the wrong sign becomes 0 first, so that a peak can keep its curvature.
    slope = xp.where(taylor[0] * xp.sign(safe) <= 0, 0, taylor[0])
    # At a peak the safe steps are 0, and θ could only jump between 0 and 1. So clip instead.
    peak = xp.sign(left.rise) * xp.sign(right.rise) < 0
    clipped = _at_peak(taylor, xp.sign(right.rise), [left.reach, right.reach])
    bend = xp.where(peak, clipped[0], taylor[1])
    twist = xp.where(peak, clipped[1], taylor[2])
    excess = [slope - safe, bend, twist]

    on_left = _claim(left, -1, safe, excess, peak)
    on_right = _claim(right, 1, safe, excess, peak)
    theta = xp.minimum(on_left.most, on_right.most)

    # If the middle step would turn round, both of its nodes give way by the same factor.
    spare = xp.maximum(xp.abs(right.rise[:-1]) - on_right.safe[:-1] - on_left.safe[1:], 0)
    wanted = theta[:-1] * on_right.excess[:-1] + theta[1:] * on_left.excess[1:]
    theta = _inner(theta) * _of_both(left, right, _affordable(spare, wanted))
    slope, bend, twist = (theta * _inner(a) for a in excess)
    return [_inner(safe) + slope, bend, twist]


class MonotoneNodes(LocalNodes):
    """Nodes under the monotone method."""

    traits = Traits(piecewise=True, linear=False, monotone=True)
    limiter = limited
