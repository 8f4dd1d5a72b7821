"""The places between concrete nodes at which a linear method amplifies errors the most."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray

from jaxfh._axes.axis import Axis

Rows = Callable[[ndarray, ndarray], ndarray]  # the basis, at some fractions of some intervals
FRACTIONS = np.array([0.3, 0.7])  # of an interval, at which it is probed

_MOST = 32
_AMPLIFYING = 3.0  # the Lebesgue function, below which a curve can only follow its values
_ABRUPT = 100  # the ratio of two neighbouring gaps, beyond which there may be a thin spike


def _closing_in(gaps: ndarray, most: int) -> tuple[ndarray, ndarray]:
    """Intervals and fractions that close in on nodes that almost coincide."""
    real = np.flatnonzero(gaps)
    over_previous = gaps[real] / np.roll(gaps[real], 1)
    over_next = gaps[real] / np.roll(gaps[real], -1)
    ratios = np.concatenate([over_previous, over_next])
    worst = np.argsort(ratios)[-most:]
    worst = worst[ratios[worst] > _ABRUPT]
    nearness = np.geomspace(np.maximum(ratios[worst] ** -0.75, 1e-12), 0.25, 8)
    fractions = np.where(worst < len(real), nearness, 1 - nearness)
    intervals = np.broadcast_to(real[worst % len(real)], fractions.shape)
    return intervals.ravel(), fractions.ravel()


class Probes(NamedTuple):
    """Each array has an entry for each place."""

    t: ndarray
    left: ndarray  # the sorted node on either side
    right: ndarray
    rows: ndarray  # of the basis
    lebesgue: ndarray
    at_spike: ndarray  # whether its interval lies beside two nodes that almost coincide

    @classmethod
    def none(cls, count: int) -> Self:
        """No places, among so many nodes."""
        empty = np.zeros(0, int)
        rows = np.zeros((0, count))
        return cls(t=empty, left=empty, right=empty, rows=rows, lebesgue=empty, at_spike=empty)

    @classmethod
    def among(cls, axis: Axis[ndarray], intervals: ndarray, basis: Rows) -> Self:
        """The worst places in some intervals, and any beside nodes that almost coincide."""
        count = len(axis.x)
        gaps = np.diff(axis.edges)
        intervals = intervals[gaps[intervals] > 0]
        if len(intervals) == 0:
            return cls.none(count)
        spikes, beside = _closing_in(gaps, int(np.clip(2**15 // count, 2, 128)))
        fractions = np.r_[np.tile(FRACTIONS, len(intervals)), beside]
        intervals = np.r_[intervals.repeat(len(FRACTIONS)), spikes]

        rows = basis(intervals, fractions)
        lebesgue = np.abs(rows).sum(1)
        at_spike = np.isin(intervals, spikes)
        among_worst = lebesgue >= np.sort(lebesgue[~at_spike])[-_MOST:].min(initial=np.inf)
        kept = (among_worst | at_spike) & (lebesgue > _AMPLIFYING)
        every = cls(
            t=axis.edges[intervals] + gaps[intervals] * fractions,
            left=intervals,
            right=(intervals + 1) % count,
            rows=rows,
            lebesgue=lebesgue,
            at_spike=at_spike,
        )
        return cls._make(array[kept] for array in every)
