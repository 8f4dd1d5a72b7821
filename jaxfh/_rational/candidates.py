"""The weights of method="rational": a ladder of candidates, and the rule that picks one."""

from typing import NamedTuple

import numpy as np

from jaxfh._axes.axis import Circle, axis_of
from jaxfh._engine.arrays import A, Flag, HostOrDevice, Index, argmin, namespace, take
from jaxfh._inputs.options import Scheme
from jaxfh._rational import quotient, weights
from jaxfh._rational.quotient import Place
from jaxfh._rational.weights import AnyWeights, Omega

_ALL_INTERVALS = 128
_STRETCHES = 16
_ABRUPT = 1e3  # the ratio of two neighbouring gaps
_FRACTIONS = (0.25, 0.5, 0.75)


def _gaps(w: AnyWeights[A]) -> A:
    return namespace(w.x).diff(w.axis.edges)


def likely_peaks(w: AnyWeights[A], stretches: int = _STRETCHES) -> A:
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

    The first row is the middles of the suspects. The other rows decide where the choice is
    the paper's weights, so a change to them would change results.
    """
    xp, first, n = namespace(w.x), likely_peaks(w), len(_gaps(w))
    rows: HostOrDevice = first[None]
    if len(first) < n <= _ALL_INTERVALS:
        rows = np.resize(np.arange(n, dtype=np.int32), (-(-n // len(first)), len(first)))
    fractions = np.r_[0.5, np.repeat(_FRACTIONS, len(rows))].astype(w.x.dtype)
    intervals = xp.concatenate([first[None], xp.tile(rows, (len(_FRACTIONS), 1))])
    return intervals, xp.asarray(fractions)


def _heights(w: AnyWeights[A], intervals: A, fraction: A | float) -> A:
    """The Lebesgue function at a fraction of each interval; infinite between poles or for NaN."""
    xp, intervals = (
        namespace(w.x),
        w.axis.node_at(intervals),
    )  # a closed table's last interval is empty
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
    intervals = likely_peaks(w, min(512, max(_STRETCHES, 2**24 // len(w.x))))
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


PAPER_LIMIT = 1e3  # of the Lebesgue constant, up to which the paper's weights are kept
WELL_CONDITIONED = 100.0
HOPELESS = 1e8
_FEW_NODES = 20


def degrees(scheme: Scheme) -> list[int]:
    """The degree for each candidate. Candidate 0 has the paper's weights, and the others are balanced."""
    if scheme.method is None:  # the default goes on to the local curve instead
        return [scheme.d, scheme.d]
    lower = (8, 6, 4) if scheme.e else (8, 6, 3, 1)
    return [scheme.d, scheme.d, *(d for d in lower if d < scheme.d)]


def options(scheme: Scheme, candidate: Index | None) -> tuple[Flag, Index]:
    """`balanced` and the degree for a candidate, which may be traced. None takes the scheme's own."""
    if candidate is None:
        return bool(scheme.balanced), scheme.d
    if isinstance(candidate, int):
        return candidate > 0, degrees(scheme)[candidate]
    if len(degrees(scheme)) == 2:  # no candidate lowers the degree, which so stays static
        return candidate > 0, scheme.d
    return candidate > 0, take(np.array(degrees(scheme), np.int32), candidate)


def build(
    x: A, scheme: Scheme, candidate: Index | None = None, omega: Omega[A] = weights.omega
) -> AnyWeights[A]:
    """The weights of sorted nodes. A kernel may bring a faster copy of `omega`."""
    balanced, k = options(scheme, candidate)
    if isinstance(axis := axis_of(x, scheme.period), Circle):
        return weights.circle(axis, scheme.d, balanced, k, omega)
    return weights.line(x, scheme.d, scheme.e, balanced, k, omega)


def first_candidate(x: A, scheme: Scheme) -> A:
    """The candidate to start on: 1 for nodes too graded for the paper's weights, and else 0.

    A window's ω grow as its width to the power −d, and its terms decay only as 1/distance. So
    `reach` estimates by how much the narrowest window outweighs the widest one at its own nodes.
    """
    xp, d = namespace(x), scheme.d
    if d == 0:
        return xp.zeros((), np.int32)
    widths = x[d:] - x[:-d]
    reach = (widths.max() / widths.min()) ** d * (widths.max() / (x[-1] - x[0]))
    return (reach > 1e4 * PAPER_LIMIT).astype(np.int32)


class Best(NamedTuple):
    """The best candidate so far, its Lebesgue constant, and whether the search is over."""

    candidate: Index
    constant: float | HostOrDevice
    final: Flag


def in_doubt(candidate: Index, constant: HostOrDevice) -> HostOrDevice:
    """Whether the paper's constant is so near its limit that the first probes cannot decide."""
    return (candidate == 0) & (constant > PAPER_LIMIT / 10) & (constant <= PAPER_LIMIT)


def consider(best: Best, candidate: Index, constant: A, scheme: Scheme, count: int) -> Best:
    """One step down the ladder. docs/degrees.md gives the rule in words, and its evidence."""
    xp, degree, few = namespace(constant), options(scheme, candidate)[1], count < _FEW_NODES
    # With many nodes, degrees below 8 are tried only if the best constant so far is hopeless.
    gain, enough = (3, 6) if few else (8, xp.where(degree > 8, WELL_CONDITIONED, HOPELESS))
    gains = (constant <= WELL_CONDITIONED) & (gain * constant <= best.constant)
    rescues = (best.constant > HOPELESS) & (constant < best.constant)
    better = ((candidate <= 1) | gains | rescues) & ~best.final
    chosen, constant = (
        xp.where(better, candidate, best.candidate),
        xp.where(better, constant, best.constant),
    )
    final = constant <= xp.where(candidate == 0, PAPER_LIMIT, enough)
    return Best(chosen, constant, best.final | final | (candidate == len(degrees(scheme)) - 1))


def choose(x: np.ndarray, scheme: Scheme) -> tuple[AnyWeights[np.ndarray], int]:
    """The weights for concrete sorted nodes, and their candidate."""
    best, built = Best(0, np.inf, np.False_), {}
    for candidate in range(first_candidate(x, scheme), len(degrees(scheme))):
        built[candidate] = build(x, scheme, candidate)
        constant = height(built[candidate], likely_peaks(built[candidate]), 0.5)
        if in_doubt(candidate, constant):
            constant = estimate(built[candidate])
        best = consider(best, candidate, constant, scheme, len(x))
        if best.final:
            break
    return built[int(best.candidate)], int(best.candidate)
