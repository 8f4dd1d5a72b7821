"""The roots of a local or monotone curve, on each stretch where it is continuous."""

import itertools

import numpy as np
from numpy import ndarray

from jaxfh._pieces import roots

_CONTINUOUS = 3  # derivatives, at a node that is not repeated


def _snapped(
    x: ndarray, y: ndarray, stretches: list[slice], level: float, periodic: bool
) -> ndarray:
    """y, with the level where it misses that by rounding at the end of a stretch.

    Stretches that meet share their slack, or each could leave a root there to the other.
    """
    slack, miss = np.zeros(len(x)), np.abs(y.astype(float) - level)
    for own in stretches:
        arrays = x[own].astype(float), y[own].astype(float)
        slack[[own.start, own.stop - 1]] = roots.end_slack(*arrays, level, np.finfo(y.dtype).eps)
    place, shared = np.searchsorted(x, np.where(periodic & (x == x[-1]), x[0], x)), 0 * slack
    np.maximum.at(shared, place, slack * (miss <= slack))
    return np.where(miss <= shared[place], level, y)


def solve(
    x: ndarray, series: ndarray, y: ndarray, value: float, nu: int, periodic: bool
) -> ndarray | None:
    """`roots.solve` for pieces between the nodes x. Where stretches meet, the right one counts."""
    series = np.pad(series, ((0, 0), (0, 2)))  # the last two terms are taken for rounding errors
    cuts = np.flatnonzero((np.diff(x) == 0) | (nu > _CONTINUOUS))
    if not len(cuts):
        return roots.solve(x, series, x, y, value, nu, periodic)
    if x[0] == x[-1]:
        return x[-1:][(0 * y if nu else y)[-1:] == value]
    bounds = itertools.pairwise(np.unique(np.r_[0, cuts, cuts + 1, len(x) - 1]))
    stretches = [slice(first, last + 1) for first, last in bounds if x[first] < x[last]]
    level = float(y.dtype.type(value))
    sides, y = np.sign(y - level), y if nu else _snapped(x, y, stretches, level, periodic)
    found, everywhere = [x[-1:][: int(nu == 0 and y[-1] == level and not periodic)]], True
    for own in stretches:
        nodes, last = x[own], own.stop - 1
        inside = roots.solve(nodes, series[own.start : last], nodes, y[own], value, nu, False)
        everywhere, inside = everywhere and inside is None, nodes if inside is None else inside
        keeps_end = nu > 0 and nodes[-1] == x[-1] and not periodic
        found.append(inside if keeps_end else inside[inside < nodes[-1]])
        # The data may pass the value within a rounding error of a jump away from it.
        passes = nu == 0 and sides[last - 1] * sides[last] < 0 and nodes[-1] in inside
        if passes and y[np.searchsorted(x, nodes[-1], "right") - 1] != level:
            found.append(np.nextafter(nodes[-1:], nodes[0]))
    together = np.unique(np.concatenate(found))
    if periodic:
        together = roots.once_at_seam(together, np.unique(x), float(np.finfo(y.dtype).eps))
    return None if everywhere else np.unique(together)
