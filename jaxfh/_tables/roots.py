"""The real roots of a piecewise Chebyshev series, in NumPy.

Between its breaks and turning points the series is monotonic, so their signs bracket every
simple root. Unlike eigenvalues of the series itself, that finds each root exactly once.
"""

import numpy as np
from numpy.polynomial import chebyshev


def _turning_points(series: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pieces and arguments of the turning points that may be near 0, and perhaps a few more."""

    def may_vanish(c: np.ndarray) -> np.ndarray:
        return np.abs(c[:, 0]) <= np.abs(c[:, 1:]).sum(1) + noise

    slopes = chebyshev.chebder(series, axis=1)
    pieces, arguments = [np.zeros(0, int)], [np.zeros(0)]
    for piece in np.flatnonzero(may_vanish(series) & may_vanish(slopes)):
        found = chebyshev.chebroots(
            chebyshev.chebtrim(slopes[piece], 1e-14 * abs(slopes[piece]).max())
        )
        arguments.append(found.real[(abs(found.real) < 1) & (abs(found.imag) < 0.1)])
        pieces.append(np.full(len(arguments[-1]), piece))
    return np.concatenate(pieces), np.concatenate(arguments)


def _at(series: np.ndarray, s: np.ndarray) -> np.ndarray:
    return chebyshev.chebval(s, series.T, tensor=False)


def _bisect(series: np.ndarray, low: np.ndarray, high: np.ndarray, sign: np.ndarray) -> np.ndarray:
    for _ in range(60):
        middle = (low + high) / 2
        same = np.sign(_at(series, middle)) == sign
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def find(breaks: np.ndarray, series: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The sorted roots of `series`, (pieces, terms), whose exact values at the nodes are y."""
    eps, scale = np.finfo(y.dtype).eps, np.abs(y).max()
    breaks, series = breaks.astype(float), series.astype(float) / scale
    noise = 16 * eps + 2 * np.abs(series[:, -2:]).sum(1)

    # Every break, then every turning point, as a piece and an argument in [−1, 1].
    count = len(series)
    turning_pieces, turning_arguments = _turning_points(series, noise)
    piece = np.r_[np.arange(count), count - 1, turning_pieces]
    s = np.r_[np.full(count, -1.0), 1.0, turning_arguments]
    value, is_node = _at(series[piece], s), np.zeros(len(s), bool)
    nodes = np.searchsorted(breaks, x)
    value[nodes], is_node[nodes] = y / scale, True
    order = np.lexsort((s, piece))
    piece, s, value, is_node = (a[order] for a in (piece, s, value, is_node))

    sign = np.sign(value)
    crossing = np.r_[sign[:-1] * sign[1:] < 0, False]
    unsure = np.abs(value) <= noise[piece]
    brackets, points = list(np.flatnonzero(crossing & ~unsure & ~np.roll(unsure, -1))), []
    # A run of values within the noise is one root, or as many as it has nodes where y is 0.
    for start, stop in np.flatnonzero(np.diff(np.r_[False, unsure, False])).reshape(-1, 2):
        run, flanked = np.arange(start, stop), np.arange(max(start - 1, 0), stop)
        zeros, crossings = run[is_node[run] & (value[run] == 0)], flanked[crossing[flanked]]
        lowest = run[np.argmin(np.abs(value[run]))]
        if len(zeros):
            points.extend(zeros)
        elif len(crossings) % 2:
            brackets.append(crossings[len(crossings) // 2])
        elif 0 < lowest < len(s) - 1:  # it touches 0; at an end, it only approaches it
            points.append(lowest)

    i, j = np.array(brackets, int), np.array(points, int)
    high = np.where(piece[i + 1] == piece[i], s[i + 1], 1)
    where = np.r_[piece[i], piece[j]]
    fraction = (np.r_[_bisect(series[piece[i]], s[i], high, sign[i]), s[j]] + 1) / 2
    left, right = breaks[where], breaks[where + 1]
    return np.unique(
        np.where(fraction == 1, right, left + fraction * (right - left)).astype(x.dtype)
    )
