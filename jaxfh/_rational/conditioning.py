"""The warnings about ill-conditioned weights, and about values that uneven nodes ruin.

For a ruin, two things must be large at some point: how far the curve strays from its neighbours,
and how far the roughness could have moved it. A smooth peak that hides in a gap has only the first.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.polynomial.chebyshev import chebvander

from jaxfh._axes.axis import Axis
from jaxfh._engine.arrays import Flag
from jaxfh._inputs.options import Scheme
from jaxfh._local import joining, taylor
from jaxfh._local.adaptive import AdaptiveNodes
from jaxfh._local.joining import Rule
from jaxfh._method import NodeSet
from jaxfh._rational import choice, quotient
from jaxfh._rational.kernels.dispatch import Barycentric
from jaxfh._rational.quotient import Place
from jaxfh._rational.weights import AnyWeights

AMPLIFYING = 20.0  # the Lebesgue function from which the nodes are to blame
RUINOUS = 0.1  # of the range of the values
_EVEN = 0.01  # by which the gaps of even nodes may differ
_ABRUPT = 100  # the ratio of two neighbouring gaps
_PROBES = 32
_ORDER = 12
_FALLBACKS = ((12, 4), (8, 4), (6, 3), (4, 2), (2, 0), (1, 0), (0, 0))


def _constant(w: AnyWeights, balanced: Flag) -> float:
    """The Lebesgue constant, with more probes for balanced weights, which might have poles."""
    with np.errstate(all="ignore"):
        return choice.survey(w) if balanced else float(choice.estimate(w))


def _remedy(x: ndarray, scheme: Scheme) -> str:
    """The highest degrees that are well-conditioned, or failing that the least bad."""
    tried = []
    for d, e in (pair for pair in _FALLBACKS if pair[0] <= scheme.d):
        for balanced in False, True:
            other = Scheme(d, 0 if scheme.period else e, balanced, scheme.period)
            with np.errstate(all="ignore"):
                tried.append((_constant(choice.build(x, other), balanced), other))
        if min(tried)[0] <= choice.WELL_CONDITIONED:
            break
    constant, best = min(tried)
    return f"Use d={best.d}, e={best.e}, balanced={best.balanced}, which has about {constant:.2g}"


def of_nodes(nodes: NodeSet[Barycentric]) -> str | None:
    """The message about the weights of concrete nodes, if they are ill-conditioned."""
    w, rung, scheme = nodes.host().w, nodes.host().rung, nodes.scheme
    balanced, d = choice.options(scheme, rung)
    limit = choice.HOPELESS
    if balanced:
        limit = min(limit, 0.1 / float(np.finfo(nodes.x.dtype).eps))
    elif rung is not None:
        limit = choice.PAPER_LIMIT  # should the choice's few probes have missed a peak
    constant = _constant(w, balanced)
    if constant <= limit:
        return None
    size = f"about {constant:.1e}" if constant < 1e15 else "above 1e+15"
    if balanced and constant == np.inf:
        size = "unbounded, as the denominator changes sign and the interpolant has poles"
    return (
        f"d={d}, e={scheme.e}, balanced={balanced} is ill-conditioned on the nodes {nodes.name}: "
        f"the Lebesgue constant, by which errors in the values are amplified, is {size}. "
        f"{_remedy(w.x, scheme)}; or thin out nodes that almost coincide, or let "
        'jaxfh.select_degrees choose, or pass method="adaptive" unless y steps between them.'
    )


class Probes(NamedTuple):
    """The points at which errors are amplified most."""

    intervals: ndarray
    shifts: ndarray  # from their left ends
    rows: ndarray  # of the basis there


def _beside_narrow_gaps(gaps: ndarray, most: int) -> tuple[ndarray, ndarray]:
    """Intervals and shifts that close in on nodes that almost coincide, where a spike is thin."""
    real = np.flatnonzero(gaps)
    ratios = np.concatenate([gaps[real] / np.roll(gaps[real], by) for by in (1, -1)])
    worst = np.argsort(ratios)[-most:]
    worst = worst[ratios[worst] > _ABRUPT]
    fractions = np.geomspace(np.maximum(ratios[worst] ** -0.75, 1e-12), 0.25, 8)
    intervals = np.broadcast_to(real[worst % len(real)], fractions.shape)
    shifts = np.where(worst < len(real), fractions, 1 - fractions) * gaps[intervals]
    return intervals.ravel(), shifts.ravel()


def probes(w: AnyWeights[ndarray]) -> Probes | None:
    """Where to look, if anywhere."""
    gaps = np.diff(w.axis.edges)
    if len(w.x) < 3 or gaps.max() <= (1 + _EVEN) * gaps[gaps > 0].min():
        return None
    intervals = np.unique(choice.suspects(w, int(np.clip(2**16 // len(w.x), 16, 128))))
    intervals = intervals[gaps[intervals] > 0]
    rows = quotient.basis(w, Place(intervals, gaps[intervals] / 2))
    heights = np.abs(rows).sum(1)
    worst = np.argsort(heights)[-_PROBES:]
    near = _beside_narrow_gaps(gaps, int(np.clip(2**15 // len(w.x), 2, 128)))
    middles = intervals[worst], gaps[intervals[worst]] / 2, rows[worst]
    both = zip(middles, (*near, quotient.basis(w, Place(*near))), strict=True)
    found = Probes(*map(np.concatenate, both))
    large = np.abs(found.rows).sum(1) > AMPLIFYING
    return Probes(*(a[large] for a in found)) if large.any() else None


def _sizes(y: ndarray, is_complex: bool) -> ndarray:
    """The range of each column. The two parts of a complex channel share the larger one."""
    size = np.maximum(np.ptp(y, axis=0), 1e-6 * np.abs(y).max(0))
    return size.reshape(-1, 2).max(1).repeat(2) if is_complex else size


def _beyond(values: ndarray, left: ndarray, right: ndarray) -> ndarray:
    return np.abs(values - left / 2 - right / 2) - np.abs(right - left) / 2


def _other_method(axis: Axis, y: ndarray, is_complex: bool) -> str:
    """The remedy for a ruin, which depends on whether the adaptive curve strays too."""
    series = joining.pieces(axis, y, Rule(_ORDER, AdaptiveNodes.traits, cut=AdaptiveNodes.cut))
    values, ends = chebvander([-0.5, 0, 0.5], 7) @ series, axis.at_breaks(y)[:, None]
    if not (_beyond(values, ends[:-1], ends[1:]) > RUINOUS * _sizes(y, is_complex)).any():
        return 'Pass method="adaptive", which suits rough tables.'
    parts = ", with the real and imaginary parts as two channels" * is_complex
    return f'Pass method="monotone", which stays between neighbouring values{parts}.'


def of_values(w: AnyWeights, at: Probes, y: ndarray, is_complex: bool, name: str) -> str | None:
    """The message about the worst place for sorted columns y, if it is bad enough."""
    left, right, values = y[at.intervals], y[(at.intervals + 1) % len(y)], at.rows @ y
    size = _sizes(y, is_complex)
    strays = _beyond(values, left, right) / size
    (channels,) = np.nonzero((strays > RUINOUS).any(0))
    if not len(channels):
        return None
    # A high difference over the sum of its absolute factors is about as large as the noise.
    order = min(_ORDER, len(y) - 1)
    windows = np.clip(np.arange(len(y)) - order // 2, 0, len(y) - 1 - order)
    every = taylor.Centres.all(taylor.Nodes.of(w.x[:, None]), order)
    rough = np.abs(taylor.steps(every, y[:, channels], order).differences[-1, windows])
    harm = np.minimum(strays[:, channels], np.abs(at.rows) @ rough / size[channels])
    i, c = np.unravel_index(np.argmax(harm), harm.shape)
    if not harm[i, c] > RUINOUS:
        return None
    t, worst = w.x[at.intervals[i]] + at.shifts[i], (i, channels[c])
    return (
        f"The uneven nodes {name} amplify the noise, rounding or kinks of these values, and the "
        f"rational curve strays: at {t:.6g} it is {values[worst]:.3g}, between values of "
        f"{left[worst]:.3g} and {right[worst]:.3g}. {_other_method(w.axis, y, is_complex)}"
    )
