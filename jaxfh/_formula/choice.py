"""The default weights: a ladder of candidates, and the rule that picks one from the nodes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfh._formula import conditioning, periodic, weights
from jaxfh._formula.quotient import AnyWeights
from jaxfh._inputs.options import Scheme
from jaxfh._jax.arrays import A, Flag, HostOrDevice, Index, namespace, take

PAPER_LIMIT = 1e3  # of the Lebesgue constant, up to which the paper's weights are kept
WELL_CONDITIONED = 100.0
HOPELESS = 1e8
_FEW_NODES = 20


def degrees(scheme: Scheme) -> list[int]:
    """The degree on each rung. Rung 0 has the paper's weights, and the others are balanced."""
    lower = (8, 6, 4) if scheme.e else (8, 6, 3, 1)
    return [scheme.d, scheme.d, *(d for d in lower if d < scheme.d)]


def options(scheme: Scheme, rung: Index | None) -> tuple[Flag, Index]:
    """`balanced` and the degree on a rung, which may be traced. None takes the scheme's own."""
    if rung is None:
        return bool(scheme.balanced), scheme.d
    if isinstance(rung, int):
        return rung > 0, degrees(scheme)[rung]
    return rung > 0, take(np.array(degrees(scheme), np.int32), rung)


def build(
    x: A, scheme: Scheme, rung: Index | None = None, omega: Callable[..., A] = weights.omega
) -> AnyWeights[A]:
    """The weights of sorted nodes. A kernel may bring a faster copy of `omega`."""
    balanced, k = options(scheme, rung)
    if scheme.period is not None:
        return periodic.circle(x, scheme.period, scheme.d, balanced, k, omega)
    return weights.line(x, scheme.d, scheme.e, balanced, k, omega)


def first_rung(x: A, scheme: Scheme) -> A:
    """The rung to start on: 1 for nodes too graded for the paper's weights, and else 0.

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
    """The best rung so far, its Lebesgue constant, and whether the search is over."""

    rung: Index
    constant: float | HostOrDevice
    final: Flag


def in_doubt(rung: Index, constant: HostOrDevice) -> HostOrDevice:
    """Whether the paper's constant is so near its limit that the first probes cannot decide."""
    return (rung == 0) & (constant > PAPER_LIMIT / 10) & (constant <= PAPER_LIMIT)


def consider(best: Best, rung: Index, constant: A, scheme: Scheme, count: int) -> Best:
    """One step down the ladder. docs/degrees.md gives the rule in words, and its evidence."""
    xp, degree, few = namespace(constant), options(scheme, rung)[1], count < _FEW_NODES
    # With many nodes, degrees below 8 are tried only if the best constant so far is hopeless.
    gain, enough = (3, 6) if few else (8, xp.where(degree > 8, WELL_CONDITIONED, HOPELESS))
    gains = (constant <= WELL_CONDITIONED) & (gain * constant <= best.constant)
    rescues = (best.constant > HOPELESS) & (constant < best.constant)
    better = ((rung <= 1) | gains | rescues) & ~best.final
    chosen, constant = xp.where(better, rung, best.rung), xp.where(better, constant, best.constant)
    final = constant <= xp.where(rung == 0, PAPER_LIMIT, enough)
    return Best(chosen, constant, best.final | final | (rung == len(degrees(scheme)) - 1))


def choose(x: np.ndarray, scheme: Scheme) -> tuple[int, AnyWeights[np.ndarray]]:
    """The rung for concrete sorted nodes, and its weights."""
    best, built = Best(0, np.inf, np.False_), {}
    for rung in range(first_rung(x, scheme), len(degrees(scheme))):
        built[rung] = build(x, scheme, rung)
        constant = conditioning.height(built[rung], conditioning.suspects(built[rung]), 0.5)
        if in_doubt(rung, constant):
            constant = conditioning.estimate(built[rung])
        best = consider(best, rung, constant, scheme, len(x))
        if best.final:
            break
    return int(best.rung), built[int(best.rung)]
