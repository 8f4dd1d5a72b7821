"""The rule by which the nodes decide, for NumPy or JAX. docs/degrees.md gives it in words.

1. The paper's weights, if they are well conditioned.
2. Else balanced weights of the same degrees, if they are.
3. Else the local method, at a moderate degree.
"""

from typing import Generic, NamedTuple

import numpy as np

from jaxfh._axes.axis import Axis
from jaxfh._engine.arrays import A, argmin, namespace
from jaxfh._rational import lebesgue
from jaxfh._rational.weights import AnyWeights

# Of the Lebesgue constant. It is twice that of even nodes, and 11 times a cubic spline's.
LIMIT = 22.0

_FEW_NODES = 20
_STRETCHES = 8
_OUTERMOST = 0.3  # how far into the outermost intervals the Lebesgue function peaks


class Places(NamedTuple, Generic[A]):
    """Where the Lebesgue function is taken: a fraction of the way through some intervals."""

    intervals: A
    fractions: A


def local_degree(count: int) -> int:
    """The degree of the local curve on so many nodes.

    At its full degree it would amplify rounding 22 times at an end. Few nodes that are too
    uneven for a rational curve are often as coarse as 1, 2, 5, 10, …, where even a quartic swings.
    """
    return 3 if count < _FEW_NODES else 6


def _neighbouring_gaps(axis: Axis[A]) -> tuple[A, A, A]:
    """The gap before each interval, its own, and the one after it. An end repeats its own."""
    xp = namespace(axis.x)
    gaps = xp.diff(axis.unrolled(1)[0])
    if not axis.periodic:
        gaps = xp.concatenate([gaps[:1], gaps, gaps[-1:]])
    return gaps[:-2], gaps[1:-1], gaps[2:]


def abrupt_intervals(axis: Axis[A], ratio: float = LIMIT) -> A:
    """For each interval, whether it is over `ratio` times as wide as a neighbour.

    The Lebesgue function then has a peak about that high, which may be too thin for any probe.
    """
    before, own, after = _neighbouring_gaps(axis)
    return own > ratio * namespace(own).minimum(before, after)


def _likely_peaks(axis: Axis[A], xi: A) -> A:
    xp = namespace(xi)
    before, own, after = _neighbouring_gaps(axis)
    count = len(own)
    if count <= 2 * _STRETCHES + 4:
        return xp.arange(count, dtype=np.int32)
    size = xp.abs(xi)
    strength = (size + xp.roll(size, -1))[:count]
    scores = xp.stack([strength, before + after]) / own
    padded = xp.pad(scores, ((0, 0), (0, -count % _STRETCHES)), constant_values=np.inf)
    stretches = padded.reshape(2, _STRETCHES, -1)
    starts = stretches.shape[2] * np.arange(_STRETCHES, dtype=np.int32)
    lowest = xp.minimum(argmin(stretches) + starts[None], count - 1)
    outermost = np.array([0, 1, count - 2, count - 1], np.int32)
    return xp.concatenate([lowest.ravel(), outermost])


def places(axis: Axis[A], xi: A) -> Places[A]:
    """Where a peak is likeliest, given the paper's ξ. Looking everywhere would take O(n²).

    They lie in the outermost intervals, and in two more of each stretch: that whose weights are
    the weakest, and that which is the widest beside its neighbours.
    """
    xp = namespace(xi)
    intervals = _likely_peaks(axis, xi)
    fractions = xp.full(intervals.shape, 0.5, xi.dtype)
    if not axis.periodic:
        fractions = xp.where(intervals == 0, _OUTERMOST, fractions)
        fractions = xp.where(intervals == len(xi) - 2, 1 - _OUTERMOST, fractions)
    return Places(intervals, fractions)


def is_well_conditioned(w: AnyWeights[A], at: Places[A]) -> A:
    """Whether the Lebesgue constant is within the limit, as far as these places show."""
    return (lebesgue.height(w, *at) <= LIMIT) & ~abrupt_intervals(w.axis).any()


def is_local(paper_suits: A, balanced_suits: A, x: A) -> A:
    """Bad nodes are NaN. They stay with the rational curve, which is then NaN everywhere."""
    return ~paper_suits & ~balanced_suits & ~namespace(x).isnan(x[0])
