"""Whether uneven nodes amplify the roughness of given values enough to ruin a rational curve.

Two things must both be large at some point: how far the curve strays from its neighbours, and
how far the roughness could have moved it. A smooth peak that hides in a gap has only the first.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from jaxfh._axes import periodic
from jaxfh._local import assembly, taylor
from jaxfh._local.knots import Knots
from jaxfh._rational import choice, quotient
from jaxfh._rational.quotient import AnyWeights, Place

AMPLIFYING = 20.0  # the Lebesgue function from which the nodes are to blame
RUINOUS = 0.1  # of the range of the values
_EVEN = 0.01  # by which the gaps of even nodes may differ
_ABRUPT = 100  # the ratio of two neighbouring gaps
_PROBES = 32
_ORDER = 12


class Probes(NamedTuple):
    """The points at which errors are amplified most."""

    intervals: np.ndarray
    shifts: np.ndarray  # from their left ends
    rows: np.ndarray  # of the basis there


class Ruin(NamedTuple):
    """The worst place: its t, the curve's value, and the values on both sides."""

    t: float
    value: float
    left: float
    right: float


def _beside_narrow_gaps(gaps: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Intervals and shifts that close in on nodes that almost coincide, where a spike is thin."""
    real = np.flatnonzero(gaps)
    ratios = np.concatenate([gaps[real] / np.roll(gaps[real], by) for by in (1, -1)])
    worst = np.argsort(ratios)[-most:]
    worst = worst[ratios[worst] > _ABRUPT]
    fractions = np.geomspace(np.maximum(ratios[worst] ** -0.75, 1e-12), 0.25, 8)
    intervals = np.broadcast_to(real[worst % len(real)], fractions.shape)
    shifts = np.where(worst < len(real), fractions, 1 - fractions) * gaps[intervals]
    return intervals.ravel(), shifts.ravel()


def probes(w: AnyWeights[np.ndarray]) -> Probes | None:
    """Where to look, if anywhere."""
    gaps = np.diff(periodic.edges(w))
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


def _sizes(y: np.ndarray, is_complex: bool) -> np.ndarray:
    """The range of each column. The two parts of a complex channel share the larger one."""
    size = np.maximum(np.ptp(y, axis=0), 1e-6 * np.abs(y).max(0))
    return size.reshape(-1, 2).max(1).repeat(2) if is_complex else size


def _beyond(values: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.abs(values - left / 2 - right / 2) - np.abs(right - left) / 2


def local_strays(w: Knots[np.ndarray], y: np.ndarray, is_complex: bool) -> bool:
    """Whether the local curve of sorted columns y goes ruinously far beyond its neighbours."""
    values = chebvander([-0.5, 0, 0.5], 7) @ assembly.pieces(w, y)
    ends = assembly.at_breaks(w, y)[:, None]
    return bool((_beyond(values, ends[:-1], ends[1:]) > RUINOUS * _sizes(y, is_complex)).any())


def ruin(w: AnyWeights[np.ndarray], at: Probes, y: np.ndarray, is_complex: bool) -> Ruin | None:
    """The worst place for sorted columns y, if it is bad enough."""
    left, right, values = y[at.intervals], y[(at.intervals + 1) % len(y)], at.rows @ y
    size = _sizes(y, is_complex)
    strays = _beyond(values, left, right) / size
    (channels,) = np.nonzero((strays > RUINOUS).any(0))
    if not len(channels):
        return None
    # A high difference over the sum of its absolute factors is about as large as the noise.
    order = min(_ORDER, len(y) - 1)
    windows = np.clip(np.arange(len(y)) - order // 2, 0, len(y) - 1 - order)
    nodes, runs = taylor.Nodes.of(w.x[:, None]), taylor.Runs.of(w.x[:, None], order)
    rough = np.abs(taylor.steps(nodes, runs, y[:, channels], order).differences[-1, windows])
    harm = np.minimum(strays[:, channels], np.abs(at.rows) @ rough / size[channels])
    i, c = np.unravel_index(np.argmax(harm), harm.shape)
    if not harm[i, c] > RUINOUS:
        return None
    t = w.x[at.intervals[i]] + at.shifts[i]
    return Ruin(float(t), *(float(a[i, channels[c]]) for a in (values, left, right)))
