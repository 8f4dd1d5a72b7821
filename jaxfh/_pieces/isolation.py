"""Isolating and refining the real roots of a piecewise Chebyshev series, in NumPy.

Between its breaks and turning points the series is monotonic, so their signs bracket every
simple root. Unlike eigenvalues of the series itself, that finds each root exactly once.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray
from numpy.polynomial import chebyshev


def _turning_points(series: ndarray, noise: ndarray) -> tuple[ndarray, ndarray]:
    """Pieces and arguments of the turning points that may be near 0, and perhaps a few more."""

    def may_vanish(c: ndarray) -> ndarray:  # since no T_k exceeds 1
        return np.abs(c[:, 0]) <= np.abs(c[:, 1:]).sum(1) + noise

    slopes = chebyshev.chebder(series, axis=1)
    pieces = [np.zeros(0, int)]
    arguments = [np.zeros(0)]
    for piece in np.flatnonzero(may_vanish(series) & may_vanish(slopes)):
        slope = slopes[piece]
        zeros = chebyshev.chebroots(chebyshev.chebtrim(slope, 1e-14 * abs(slope).max()))
        inside = zeros.real[(abs(zeros.real) < 1) & (abs(zeros.imag) < 0.1)]
        arguments.append(inside)
        pieces.append(np.full(len(inside), piece))
    return np.concatenate(pieces), np.concatenate(arguments)


class _Points(NamedTuple):
    """The breaks and the turning points, in ascending order."""

    piece: ndarray
    s: ndarray  # in [−1, 1]
    value: ndarray
    is_node: ndarray  # where the value is given exactly

    @classmethod
    def of(cls, series: ndarray, noise: ndarray, nodes: ndarray, y: ndarray) -> Self:
        """The breaks with the indices `nodes` have the values y."""
        count = len(series)
        turning_pieces, turning_s = _turning_points(series, noise)
        piece = np.r_[np.arange(count), count - 1, turning_pieces]
        s = np.r_[np.full(count, -1.0), 1.0, turning_s]
        value = chebyshev.chebval(s, series[piece].T, tensor=False)
        value[nodes] = y
        is_node = np.isin(np.arange(len(s)), nodes)
        order = np.lexsort((s, piece))
        return cls(piece=piece[order], s=s[order], value=value[order], is_node=is_node[order])


def _isolated(points: _Points, unsure: ndarray, seam: bool) -> tuple[ndarray, ndarray]:
    """The points that have a root between them and the next, and those that are roots.

    At the `unsure` ones the sign may be a rounding error.
    """
    value = points.value
    sign = np.sign(value)
    nodes = np.flatnonzero(points.is_node)
    crosses = np.r_[sign[:-1] * sign[1:] < 0, False]
    surely_crosses = crosses & ~unsure & ~np.roll(unsure, -1)
    brackets: list[int] = np.flatnonzero(surely_crosses).tolist()
    hits: list[int] = []

    # Between data of opposite signs there is a root, even if no crossing there is sure.
    for i in np.flatnonzero(sign[nodes[:-1]] * sign[nodes[1:]] < 0):
        between = np.arange(nodes[i], nodes[i + 1])
        if not surely_crosses[between].any():
            crossings = between[crosses[between]]
            brackets.append(crossings[len(crossings) // 2])
    is_taken = np.isin(np.arange(len(value)), brackets)

    # A run of unsure points holds the data's roots if it has any, and else at most one.
    edges = np.flatnonzero(np.diff(np.r_[False, unsure, False]))
    for start, stop in edges.reshape(-1, 2).tolist():
        run = np.arange(start, stop)
        with_previous = np.arange(max(start - 1, 0), stop)
        zeros = run[points.is_node[run] & (value[run] == 0)]
        crossings = with_previous[crosses[with_previous]]
        at_end = start == 0 or stop == len(value)
        if seam and at_end:
            hits.append(0)
        elif len(zeros) or is_taken[with_previous].any():
            hits.extend(zeros)
        elif len(crossings) % 2:
            brackets.append(crossings[len(crossings) // 2])
        elif not at_end:  # it touches 0
            hits.append(int(run[np.argmin(np.abs(value[run]))]))
        elif not len(nodes):  # there are no data to say that it is not 0
            hits.append(0 if start == 0 else stop - 1)
    return np.array(brackets, int), np.array(hits, int)


def _bisect(series: ndarray, low: ndarray, high: ndarray, sign: ndarray) -> ndarray:
    """The root of each series in its bracket, at whose `low` end it has this sign."""
    for _ in range(60):
        middle = (low + high) / 2
        same = np.sign(chebyshev.chebval(middle, series.T, tensor=False)) == sign
        low = np.where(same, middle, low)
        high = np.where(same, high, middle)
    return high


def all_roots(
    breaks: ndarray, series: ndarray, noise: ndarray, x: ndarray, y: ndarray, seam: bool
) -> ndarray:
    """The sorted roots of a series that is uncertain by `noise`, but exactly y at the nodes x.

    With a `seam` its two ends are one point, which is reported as the first.
    """
    points = _Points.of(series, noise, breaks.searchsorted(x), y)
    piece, s, value, _ = points
    unsure = np.abs(value) <= noise[piece]
    if seam and (unsure[[0, -1]].any() or np.sign(value[0]) != np.sign(value[-1])):
        unsure[[0, -1]] = True

    brackets, hits = _isolated(points, unsure, seam)
    high = np.where(piece[brackets + 1] == piece[brackets], s[brackets + 1], 1)
    refined = _bisect(series[piece[brackets]], s[brackets], high, np.sign(value[brackets]))

    fraction = (np.r_[refined, s[hits]] + 1) / 2
    own = np.r_[piece[brackets], piece[hits]]
    left = breaks[own]
    right = breaks[own + 1]
    return np.unique(np.where(fraction == 1, right, left + fraction * (right - left)))
