"""The monotone method: each Taylor polynomial, limited until every piece is monotone.

A piece is monotone if all seven of its steps have the sign of its rise. A straight line with a
safe slope at each node achieves that. So each node takes safe + θ · (own − safe), with θ as near
to 1 as its two intervals allow. The steps are linear in θ, so θ is a minimum of ratios.

The result is continuous in y, because a ratio nears 0/0 only where all that it scales nears 0.
"""

from jaxfh._curves.curve import Traits
from jaxfh._engine.arrays import A, add, namespace, ratio, shifted
from jaxfh._local.joining import steps
from jaxfh._local.method import LocalNodes
from jaxfh._local.taylor import Nodes

_SAFE_SHARE = 13 / 14  # of a rise, that the six outer steps of the safe lines may take


def _affordable(available: A, needed: A) -> A:
    """min(1, available/needed), for `available` ≥ 0, with finite derivatives at 0/0."""
    xp, enough = namespace(needed), needed <= available
    return ratio(xp.where(enough, 1, available), xp.where(enough, 1, needed))


def _safe_slope(left: A, right: A) -> A:
    """The harmonic mean of two secants, at most 7/6 of the smaller; 0 if they differ in sign."""
    xp = namespace(left)
    small, large = (f(xp.abs(left), xp.abs(right)) for f in (xp.minimum, xp.maximum))
    sign = xp.where(xp.sign(left) == xp.sign(right), xp.sign(left), 0)
    return sign * small * xp.minimum(2 / (1 + _affordable(small, large)), 7 / 6)


def _at_peak(taylor: list[A], sign: A, reaches: list[A]) -> list[A]:
    """The nearest c_2 and c_3 that turn no step round, if the rise on the right has this sign."""
    xp = namespace(*taylor)
    bend = xp.maximum(sign * taylor[1], 0)
    left, right = (ratio(10 / 3 * bend, xp.where(reach > 0, reach, 1)) for reach in reaches)
    return [sign * bend, sign * xp.clip(sign * taylor[2], -right, left)]


def limited(y: A, taylor: list[A], nodes: Nodes[A]) -> list[A]:
    """The coefficients that replace `taylor`."""
    xp = namespace(y, *taylor)
    # Each of these is a pair, for the intervals on the left and on the right of the nodes.
    reaches, exists = nodes.gaps, [gap > 0 for gap in nodes.gaps]
    rises = [xp.where(exists[0], y - shifted(y, -1), 0), xp.where(exists[1], shifted(y, 1) - y, 0)]
    left, right = (ratio(rises[i], xp.where(exists[i], reaches[i], 1)) for i in (0, 1))

    def of_both_intervals(factor: A) -> A:
        """The smaller factor beside each node, from that of the interval on its right."""
        factor = xp.where(exists[1], factor, 1)
        return xp.minimum(factor, xp.where(exists[0], shifted(factor, -1), 1))

    safe = _safe_slope(xp.where(exists[0], left, right), xp.where(exists[1], right, left))
    taken = (xp.abs(safe) * reaches[1] + shifted(xp.abs(safe) * reaches[0], 1)) * (3 / 7)
    safe = safe * of_both_intervals(_affordable(_SAFE_SHARE * xp.abs(rises[1]), taken))
    # A slope of the wrong sign becomes 0 first, so that a peak can keep its curvature.
    slope = xp.where(taylor[0] * xp.sign(safe) <= 0, 0, taylor[0])
    # At a peak the safe steps are 0, and θ could only jump between 0 and 1. So clip instead.
    peak = xp.sign(rises[0]) * xp.sign(rises[1]) < 0
    clipped = _at_peak(taylor, xp.sign(rises[1]), reaches)
    bend, twist = xp.where(peak, clipped[0], taylor[1]), xp.where(peak, clipped[1], taylor[2])
    excess = [slope - safe, bend, twist]

    # No step beside a node may turn round, and the node may not add more than the whole rise.
    # Steps count as positive in the direction of the rise.
    bounds, safe_sums, excess_sums = [], [], []
    for side, reach, rise, there in zip((-1, 1), reaches, rises, exists, strict=True):
        safe_step = xp.abs(safe) * reach / 7
        extra = [xp.sign(rise) * a for a in steps(excess, reach, side)]
        safe_sums.append(3 * safe_step)
        excess_sums.append(xp.maximum(add(extra), 0))
        bound = _affordable(safe_step, xp.where(peak, 0, -xp.minimum(extra[1], extra[2])))
        bound = xp.minimum(bound, _affordable(xp.abs(rise), excess_sums[-1]))
        bounds.append(xp.where(there & (rise == 0), 0, bound))
    theta = xp.minimum(*bounds)

    # If the middle step would turn round, both of its nodes give way by the same factor.
    spare = xp.maximum(xp.abs(rises[1]) - safe_sums[1] - shifted(safe_sums[0], 1), 0)
    wanted = theta * excess_sums[1] + shifted(theta * excess_sums[0], 1)
    theta = theta * of_both_intervals(_affordable(spare, wanted))
    return [safe + theta * excess[0], theta * excess[1], theta * excess[2]]


class MonotoneNodes(LocalNodes):
    """Nodes under the monotone method."""

    traits = Traits(piecewise=True, linear=False, monotone=True)
    limiter = limited
