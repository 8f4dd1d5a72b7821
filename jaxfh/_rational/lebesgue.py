"""Lower bounds of the Lebesgue constant of some weights, from the places where it may peak.

Looking in every interval would take O(n²) time.
"""

from collections.abc import Iterator

import numpy as np

from jaxfh._engine.arrays import A, HostOrDevice, argmin, ceil_div, namespace, take
from jaxfh._rational import quotient
from jaxfh._rational.quotient import Place
from jaxfh._rational.weights import AnyWeights

_ALL_INTERVALS = 128  # up to which `probes` look in every one
_STRETCHES = 16
_ABRUPT = 1e3  # the ratio of two neighbouring gaps
_FRACTIONS = (0.25, 0.5, 0.75)


def _gaps(w: AnyWeights[A]) -> A:
    return namespace(w.x).diff(w.axis.edges)


def likely_peaks(w: AnyWeights[A], stretches: int = _STRETCHES) -> A:
    """The outermost intervals, and in each stretch the one whose weights are the weakest."""
    xp = namespace(w.x)
    gaps = _gaps(w)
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

    The first row is the middles of the `likely_peaks`. The other rows decide on which nodes the
    paper's weights are kept, so a change to them would change results.
    """
    xp = namespace(w.x)
    first = likely_peaks(w)
    n = len(_gaps(w))
    rows: HostOrDevice = first[None]
    if len(first) < n <= _ALL_INTERVALS:
        rows = np.resize(np.arange(n, dtype=np.int32), (ceil_div(n, len(first)), len(first)))
    intervals = xp.concatenate([first[None], xp.tile(rows, (len(_FRACTIONS), 1))])
    fractions = np.r_[0.5, np.repeat(_FRACTIONS, len(rows))].astype(w.x.dtype)
    return intervals, xp.asarray(fractions)


def _heights(w: AnyWeights[A], intervals: A, fraction: A | float) -> A:
    """The Lebesgue function at a fraction of each interval; infinite between poles or for NaN."""
    intervals = w.axis.node_at(intervals)  # the last interval of a closed circle is empty
    heights = quotient.amplification(
        w, Place(k=intervals, delta=take(_gaps(w), intervals) * fraction)
    )
    return namespace(w.x).where(heights > 0, heights, np.inf)


def height(w: AnyWeights[A], intervals: A, fraction: A | float) -> A:
    """The bound from some of the `probes`."""
    return _heights(w, intervals, fraction).max(initial=1)


def estimate(w: AnyWeights[A]) -> A:
    """The bound from all the `probes`, which is usually close."""
    intervals, fractions = probes(w)
    if isinstance(w.x, np.ndarray):  # with less memory
        return max(height(w, *row) for row in zip(intervals[1:], fractions[1:], strict=True))
    return height(w, intervals[1:], fractions[1:, None])


def _spikes(w: AnyWeights[np.ndarray]) -> Iterator[np.ndarray]:
    """Heights beside nodes that almost coincide, where a peak can be narrow."""
    gaps = _gaps(w)
    near_left = np.geomspace(1e-3, 0.2, 10)
    for beside, fractions in (np.roll(gaps, 1), near_left), (np.roll(gaps, -1), 1 - near_left):
        ratios = np.where(beside > 0, gaps / beside, 0)
        abrupt = np.argsort(ratios)[-4:]
        abrupt = abrupt[ratios[abrupt] > _ABRUPT]
        if len(abrupt):
            yield from (height(w, abrupt, fraction) for fraction in fractions)


def survey(w: AnyWeights[np.ndarray], *, refine: bool = False) -> float:
    """A better bound for NumPy weights, from some hundreds of intervals and the narrow gaps."""
    intervals = likely_peaks(w, min(512, max(_STRETCHES, 2**24 // len(w.x))))
    batches = np.array_split(intervals, 1 + len(intervals) * len(w.x) // 2**18)
    with np.errstate(all="ignore"):
        middles = np.concatenate([_heights(w, batch, 0.5) for batch in batches])
        heights = [estimate(w), middles.max(initial=1), *_spikes(w)]
        if refine:
            highest = intervals[np.argsort(middles)[-_STRETCHES:]]
            heights += [height(w, highest, f) for f in np.linspace(0, 1, 65)[1:-1]]
    return float(max(heights))
