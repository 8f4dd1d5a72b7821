"""Whether uneven nodes amplify the roughness of given values enough to ruin a rational curve.

Two things must both be large at some point: how far the curve strays from its neighbours, and
how far the roughness could have moved it. A smooth peak that hides in a gap has only the first.
"""

from typing import NamedTuple

import numpy as np

from jaxfh._formula import conditioning, periodic, quotient
from jaxfh._formula.local.taylor import scaled_differences
from jaxfh._formula.quotient import AnyWeights, Place

AMPLIFYING = 20.0  # the Lebesgue function from which the nodes are to blame
RUINOUS = 0.1  # of the range of the values
_EVEN = 0.01  # by which the gaps of even nodes may differ
_PROBES = 32
_ORDER = 12


class Probes(NamedTuple):
    """The middles of the intervals in which errors are amplified most."""

    intervals: np.ndarray
    rows: np.ndarray  # of the basis there


class Ruin(NamedTuple):
    """The worst place: its t, the curve's value, and the values on both sides."""

    t: float
    value: float
    left: float
    right: float


def probes(w: AnyWeights[np.ndarray]) -> Probes | None:
    """Where to look, if anywhere."""
    gaps = np.diff(periodic.edges(w))
    if len(w.x) < 3 or gaps.max() <= (1 + _EVEN) * gaps[gaps > 0].min():
        return None
    intervals = np.unique(conditioning.suspects(w, int(np.clip(2**16 // len(w.x), 16, 128))))
    intervals = intervals[gaps[intervals] > 0]
    rows = quotient.basis(w, Place(intervals, gaps[intervals] / 2))
    heights = np.abs(rows).sum(1)
    worst = np.argsort(heights)[-_PROBES:]
    worst = worst[heights[worst] > AMPLIFYING]
    return Probes(intervals[worst], rows[worst]) if len(worst) else None


def _sizes(y: np.ndarray, is_complex: bool) -> np.ndarray:
    """The range of each column. The two parts of a complex channel share the larger one."""
    size = np.maximum(np.ptp(y, axis=0), 1e-6 * np.abs(y).max(0))
    return size.reshape(-1, 2).max(1).repeat(2) if is_complex else size


def ruin(w: AnyWeights[np.ndarray], at: Probes, y: np.ndarray, is_complex: bool) -> Ruin | None:
    """The worst place for sorted columns y, if it is bad enough."""
    left, right, values = y[at.intervals], y[(at.intervals + 1) % len(y)], at.rows @ y
    size = _sizes(y, is_complex)
    strays = (np.abs(values - left / 2 - right / 2) - np.abs(right - left) / 2) / size
    (channels,) = np.nonzero((strays > RUINOUS).any(0))
    if not len(channels):
        return None
    # A high difference over the sum of its absolute factors is about as large as the noise.
    order = min(_ORDER, len(y) - 1)
    windows = np.clip(np.arange(len(y)) - order // 2, 0, len(y) - 1 - order)
    rough = np.abs(scaled_differences(w.x[:, None], y[:, channels], order)[windows])
    harm = np.minimum(strays[:, channels], np.abs(at.rows) @ rough / size[channels])
    i, c = np.unravel_index(np.argmax(harm), harm.shape)
    if not harm[i, c] > RUINOUS:
        return None
    t = periodic.edges(w)[at.intervals[i] :][:2].mean()
    return Ruin(float(t), *(float(a[i, channels[c]]) for a in (values, left, right)))
