"""The weights of method="rational": the candidates in their order, and the rule that picks one.

Candidate 0 is the paper's weights. The others are balanced, with degrees that fall.
docs/degrees.md gives the rule in words, and its evidence.
"""

from typing import NamedTuple

import numpy as np

from jaxfh._axes.axis import Circle, axis_of
from jaxfh._engine.arrays import A, Flag, HostOrDevice, Index, namespace, take
from jaxfh._inputs.options import Scheme
from jaxfh._rational import lebesgue, weights
from jaxfh._rational.weights import AnyWeights, Omega

# Limits of the Lebesgue constant.
PAPER_LIMIT = 1e3  # up to which the paper's weights are kept
WELL_CONDITIONED = 100.0
HOPELESS = 1e8

_FEW_NODES = 20


def degrees(scheme: Scheme) -> list[int]:
    """The degree of each candidate."""
    if scheme.method is None:  # the default goes on to the local curve instead
        return [scheme.d, scheme.d]
    lower = (8, 6, 4) if scheme.e else (8, 6, 3, 1)
    return [scheme.d, scheme.d, *(d for d in lower if d < scheme.d)]


def options(scheme: Scheme, candidate: Index | None) -> tuple[Flag, Index]:
    """`balanced` and the degree of a candidate, which may be traced. None takes the scheme's."""
    if candidate is None:
        return bool(scheme.balanced), scheme.d
    if isinstance(candidate, int):
        return candidate > 0, degrees(scheme)[candidate]
    if len(degrees(scheme)) == 2:  # none lowers the degree, which so stays static
        return candidate > 0, scheme.d
    return candidate > 0, take(np.array(degrees(scheme), np.int32), candidate)


def build(
    x: A, scheme: Scheme, candidate: Index | None = None, omega: Omega[A] = weights.omega
) -> AnyWeights[A]:
    """The weights of sorted nodes. A kernel may bring a faster copy of `omega`."""
    balanced, k = options(scheme, candidate)
    axis = axis_of(x, scheme.period)
    if isinstance(axis, Circle):
        return weights.circle(axis, scheme.d, balanced, k, omega)
    return weights.line(x, scheme.d, scheme.e, balanced, k, omega)


def first_candidate(x: A, scheme: Scheme) -> A:
    """The one to start with: 1 for nodes too graded for the paper's weights, and else 0.

    A window's ω grow as its width to the power −d, and its terms decay only as 1/distance. So
    `reach` estimates by how much the narrowest window outweighs the widest one at its own nodes.
    """
    d = scheme.d
    if d == 0:
        return namespace(x).zeros((), np.int32)
    widths = x[d:] - x[:-d]
    reach = (widths.max() / widths.min()) ** d * (widths.max() / (x[-1] - x[0]))
    return (reach > 1e4 * PAPER_LIMIT).astype(np.int32)


class Best(NamedTuple):
    """The best candidate so far."""

    candidate: Index
    constant: float | HostOrDevice  # its Lebesgue constant
    final: Flag  # whether the search is over


def in_doubt(candidate: Index, constant: HostOrDevice) -> HostOrDevice:
    """Whether the paper's constant is so near its limit that the first probes cannot decide."""
    return (candidate == 0) & (constant > PAPER_LIMIT / 10) & (constant <= PAPER_LIMIT)


def consider(best: Best, candidate: Index, constant: A, scheme: Scheme, count: int) -> Best:
    """The best after the next candidate, which has this Lebesgue constant on `count` nodes."""
    xp = namespace(constant)
    # A lower degree must divide the constant by some `gain`. At `enough` the search ends.
    if count < _FEW_NODES:
        gain = 3
        enough = 6
    else:  # degrees below 8 are tried only if the best constant so far is hopeless
        _, degree = options(scheme, candidate)
        gain = 8
        enough = xp.where(degree > 8, WELL_CONDITIONED, HOPELESS)

    gains = (constant <= WELL_CONDITIONED) & (gain * constant <= best.constant)
    rescues = (best.constant > HOPELESS) & (constant < best.constant)
    is_better = ((candidate <= 1) | gains | rescues) & ~best.final
    least = xp.where(is_better, constant, best.constant)
    suffices = least <= xp.where(candidate == 0, PAPER_LIMIT, enough)
    return Best(
        candidate=xp.where(is_better, candidate, best.candidate),
        constant=least,
        final=best.final | suffices | (candidate == len(degrees(scheme)) - 1),
    )


def choose(x: np.ndarray, scheme: Scheme) -> tuple[AnyWeights[np.ndarray], int]:
    """The weights for concrete sorted nodes, and which candidate they are."""
    best = Best(candidate=0, constant=np.inf, final=np.False_)
    built = {}
    for candidate in range(first_candidate(x, scheme), len(degrees(scheme))):
        w = built[candidate] = build(x, scheme, candidate)
        constant = lebesgue.height(w, lebesgue.likely_peaks(w), 0.5)
        if in_doubt(candidate, constant):
            constant = lebesgue.estimate(w)
        best = consider(best, candidate, constant, scheme, len(x))
        if best.final:
            break
    return built[int(best.candidate)], int(best.candidate)
