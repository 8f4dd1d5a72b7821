"""A linear-time estimate of the Lebesgue constant, from a few probes between the nodes."""

import numpy as np

from jaxfh._formula import quotient
from jaxfh._formula.periodic import Circle, edges
from jaxfh._formula.quotient import AnyWeights, Place
from jaxfh._jax.arrays import A, HostOrDevice, argmin, namespace, take

_ALL_INTERVALS = 128
_STRETCHES = 16
_ABRUPT = 1e3  # the ratio of two neighbouring gaps
_FRACTIONS = (0.25, 0.5, 0.75)


def _gaps(w: AnyWeights[A]) -> A:
    return namespace(w.x).diff(edges(w))


def suspects(w: AnyWeights[A], stretches: int = _STRETCHES) -> A:
    """The intervals where a peak is likeliest: the outermost, and each stretch's weakest."""
    xp, gaps = namespace(w.x), _gaps(w)
    n = len(gaps)
    if n <= stretches + 4:
        return xp.arange(n, dtype=np.int32)
    size = xp.abs(w.xi)
    strength = (size + xp.roll(size, -1))[:n] / gaps
    groups = xp.pad(strength, (0, -n % stretches), "edge").reshape(stretches, -1)
    weakest = xp.minimum(argmin(groups) + groups.shape[1] * xp.arange(stretches), n - 1)
    return xp.concatenate([weakest.astype(np.int32), np.array([0, 1, n - 2, n - 1], np.int32)])


def probes(w: AnyWeights[A]) -> tuple[A, A]:
    """Rows of intervals, and for each row a fraction of the way through them.

    The first row is the middles of the suspects. The other rows decide where the default is
    the paper's weights, so a change to them would change results.
    """
    xp, first, n = namespace(w.x), suspects(w), len(_gaps(w))
    rows: HostOrDevice = first[None]
    if len(first) < n <= _ALL_INTERVALS:
        rows = np.resize(np.arange(n, dtype=np.int32), (-(-n // len(first)), len(first)))
    fractions = np.r_[0.5, np.repeat(_FRACTIONS, len(rows))].astype(w.x.dtype)
    return xp.concatenate([first[None], xp.tile(rows, (len(_FRACTIONS), 1))]), fractions


def _heights(w: AnyWeights[A], intervals: A, fraction: A | float) -> A:
    """The Lebesgue function at a fraction of each interval; infinite between poles or for NaN."""
    xp = namespace(w.x)
    if isinstance(w, Circle):  # a closed table's last interval is empty
        intervals = xp.where(take(w.xi, intervals) == 0, 0, intervals)
    heights = quotient.amplification(w, Place(intervals, take(_gaps(w), intervals) * fraction))
    return xp.where(heights > 0, heights, np.inf)


def height(w: AnyWeights[A], intervals: A, fraction: A | float) -> A:
    """A lower bound of the Lebesgue constant, from some of the `probes`."""
    return _heights(w, intervals, fraction).max(initial=1)


def estimate(w: AnyWeights[A]) -> A:
    """A lower bound from all the `probes`, which is usually close."""
    intervals, fractions = probes(w)
    if isinstance(w.x, np.ndarray):  # with less memory
        return max(height(w, *row) for row in zip(intervals[1:], fractions[1:], strict=True))
    return height(w, intervals[1:], fractions[1:, None])


def survey(w: AnyWeights[np.ndarray], *, refine: bool = False) -> float:
    """A better bound for NumPy weights, from some hundreds of intervals and the narrow gaps."""
    intervals = suspects(w, min(512, max(_STRETCHES, 2**24 // len(w.x))))
    batches = np.array_split(intervals, 1 + len(intervals) * len(w.x) // 2**18)
    with np.errstate(all="ignore"):
        middles = np.concatenate([_heights(w, batch, 0.5) for batch in batches])
        heights = [estimate(w), middles.max(initial=1)]
        # Beside two nodes that almost coincide, a spike can be narrow.
        gaps = _gaps(w)
        for beside, mirror in (np.roll(gaps, 1), False), (np.roll(gaps, -1), True):
            ratios = np.where(beside > 0, gaps / beside, 0)
            abrupt = np.argsort(ratios)[-4:]
            abrupt = abrupt[ratios[abrupt] > _ABRUPT]
            for f in np.geomspace(1e-3, 0.2, 10) if len(abrupt) else ():
                heights.append(height(w, abrupt, 1 - f if mirror else f))
        if refine:
            highest = intervals[np.argsort(middles)[-_STRETCHES:]]
            heights += [height(w, highest, f) for f in np.linspace(0, 1, 65)[1:-1]]
    return float(max(heights))
