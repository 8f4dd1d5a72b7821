"""The real roots of a piecewise Chebyshev series, in NumPy.

Between its breaks and turning points the series is monotonic, so their signs bracket every
simple root. Unlike eigenvalues of the series itself, that finds each root exactly once.
"""

import math

import numpy as np
from numpy import ndarray
from numpy.polynomial import chebyshev


def _turning_points(series: ndarray, noise: ndarray) -> tuple[ndarray, ndarray]:
    """Pieces and arguments of the turning points that may be near 0, and perhaps a few more."""

    def may_vanish(c: ndarray) -> ndarray:
        return np.abs(c[:, 0]) <= np.abs(c[:, 1:]).sum(1) + noise

    slopes = chebyshev.chebder(series, axis=1)
    pieces, arguments = [np.zeros(0, int)], [np.zeros(0)]
    for piece in np.flatnonzero(may_vanish(series) & may_vanish(slopes)):
        slope = slopes[piece]
        found = chebyshev.chebroots(chebyshev.chebtrim(slope, 1e-14 * abs(slope).max()))
        arguments.append(found.real[(abs(found.real) < 1) & (abs(found.imag) < 0.1)])
        pieces.append(np.full(len(arguments[-1]), piece))
    return np.concatenate(pieces), np.concatenate(arguments)


def _at(series: ndarray, s: ndarray) -> ndarray:
    return chebyshev.chebval(s, series.T, tensor=False)


def _bisect(series: ndarray, low: ndarray, high: ndarray, sign: ndarray) -> ndarray:
    for _ in range(60):
        middle = (low + high) / 2
        same = np.sign(_at(series, middle)) == sign
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def end_slack(x: ndarray, y: ndarray, level: float, eps: float) -> ndarray:
    """By how much rounding may keep each end from the level. If y decays to it, that is little."""
    ends, beside = [0, -1], [1, -2]
    moved = 2 * np.abs(x[ends] / (x[beside] - x[ends]) * (eps * y[beside] - eps * y[ends]))
    rounded = np.minimum(
        4 * eps * max(np.abs(y).max(), abs(level)), eps**0.5 * abs(y - level)[beside]
    )
    return np.maximum(np.maximum(moved, rounded), eps * abs(level))


def _is_polynomial(
    breaks: ndarray, series: ndarray, x: ndarray, y: ndarray, value: float, nu: int, eps: float
) -> bool:
    """Whether y, of size 1, lies on a polynomial whose nu-th derivative is `value`, and r follows.

    This tests the data, because the series holds their rounding errors times Λ.
    """
    centre, radius = x[0] / 2 + x[-1] / 2, x[-1] / 2 - x[0] / 2
    u = (x - centre) / radius
    with np.errstate(all="ignore"):
        top = math.prod((radius / k for k in range(1, nu + 1)), start=value)
    if not abs(top) <= 2.0**nu:  # no such polynomial stays below 1
        return False
    lower = np.linalg.lstsq(chebyshev.chebvander(u, nu - 1), y - top * u**nu)[0]

    def distance(t: ndarray, values: ndarray) -> float:
        u = (t - centre) / radius
        return np.abs(chebyshev.chebval(u, lower) + top * u**nu - values).max()

    rounding = 16 * eps * (1 + abs(centre) / radius * np.ptp(y))
    middles = breaks[:-1] + np.diff(breaks) / 2, chebyshev.chebval(0, series.T)
    return distance(x, y) <= rounding and distance(*middles) <= eps**0.5


def _derivative(breaks: ndarray, series: ndarray, nu: int, eps: float) -> tuple[ndarray, ndarray]:
    """The nu-th derivative of a series of size 1, in units of the mean piece, and its noise.

    Differentiating multiplies term k by up to k^(2 nu), and the last terms are only rounding
    errors. So those are dropped first.
    """
    widths, terms = np.diff(breaks), series.shape[1]
    tail = np.abs(series[:, -2:]).max(1) * (terms > 3)
    floor = np.maximum(2 * eps, 4 * tail)
    kept = np.logical_or.accumulate(np.abs(series[:, ::-1]) > floor[:, None], 1)[:, ::-1]
    moved = eps * np.abs(breaks[1:]) * np.abs(series[:, 1]) * 2 / widths
    growth = np.cumsum(chebyshev.chebder(np.eye(terms + nu + 2), nu).sum(0))  # Σ T_k^(nu)(1)
    degree = np.maximum(kept.sum(1) - 1, nu)
    # Each kept term may be off by some rounding errors of y or x, and the next may be real.
    noise = 4 * np.maximum(floor, moved) * growth[degree] + floor * growth[degree + 1]
    derivative = chebyshev.chebder(np.pad(series * kept, ((0, 0), (0, nu + 2))), nu, axis=1)
    stretch = (widths.mean() / widths) ** nu
    return derivative * stretch[:, None], noise * stretch


def solve(
    breaks: ndarray, series: ndarray, x: ndarray, y: ndarray, value: float, nu: int, periodic: bool
) -> ndarray | None:
    """Where the nu-th derivative of `series`, (pieces, terms), is `value`; None for everywhere.

    At the nodes x the series stands for exactly y.
    """
    eps, given = float(np.finfo(y.dtype).eps), x.dtype
    value = level = float(y.dtype.type(value))
    breaks, series, x, y = (a.astype(float) for a in (breaks, series, x, y))
    scale = max(np.abs(y).max(), 0 if nu else abs(value)) or 1.0
    series = series / scale
    if nu:
        if _is_polynomial(breaks, series, x, y / scale, value / scale, nu, eps):
            return None
        for _ in range(nu):  # into units of the mean piece
            value *= np.diff(breaks).mean() / 2
        series, noise = _derivative(breaks, series, nu, eps)
    else:
        noise = 16 * eps + 2 * np.abs(series[:, -2:]).sum(1) * (series.shape[1] > 3)
    series[:, 0] -= value / scale
    if (np.abs(series).sum(1) <= noise).all() if nu else (y == level).all():
        return None
    data = np.zeros(0) if nu else y / scale - level / scale
    if not nu:
        near = np.abs(data[[0, -1]]) <= end_slack(x, y / scale, level / scale, eps)
        data[[0, -1]] *= ~(near | (periodic and near.any()))
    found = _find(breaks, series, noise, x[: len(data)], data, periodic and nu > 0)
    return np.unique((once_at_seam(found, x, eps) if periodic else found).astype(given))


def once_at_seam(found: ndarray, x: ndarray, eps: float) -> ndarray:
    """Sorted roots, with those at the end of a turn moved to its start. One may show at both."""
    seam = np.minimum(found - x[0], x[-1] - found) <= 2 * eps * np.abs(x).max()
    if len(found) > 1 and found[0] + (x[-1] - x[0]) - found[-1] <= eps**0.5 * np.diff(x).min():
        seam[[0, -1]] = True
    return np.where(seam, x[0], found)


def _find(
    breaks: ndarray, series: ndarray, noise: ndarray, x: ndarray, y: ndarray, seam: bool
) -> ndarray:
    """The sorted roots of a series that is uncertain by `noise`, but exactly y at the nodes x.

    With a `seam` its two ends are one point, which is reported as the first.
    """
    # Every break, then every turning point, as a piece and an argument in [−1, 1].
    count = len(series)
    turning_pieces, turning_arguments = _turning_points(series, noise)
    piece = np.r_[np.arange(count), count - 1, turning_pieces]
    s = np.r_[np.full(count, -1.0), 1.0, turning_arguments]
    value, is_node = _at(series[piece], s), np.zeros(len(s), bool)
    nodes = np.searchsorted(breaks, x)
    value[nodes], is_node[nodes] = y, True
    order = np.lexsort((s, piece))
    piece, s, value, is_node = (a[order] for a in (piece, s, value, is_node))

    sign = np.sign(value)
    crossing = np.r_[sign[:-1] * sign[1:] < 0, False]
    unsure = np.abs(value) <= noise[piece]
    if seam and (unsure[[0, -1]].any() or sign[0] != sign[-1]):
        unsure[[0, -1]] = True
    brackets, points = list(np.flatnonzero(crossing & ~unsure & ~np.roll(unsure, -1))), []
    # Where the series stays within its noise, the data's signs give the roots, or it has one.
    data = np.flatnonzero(is_node)
    changes = np.c_[data[:-1], data[1:]][sign[data[:-1]] * sign[data[1:]] < 0]
    for first, last in changes:
        between = first + np.flatnonzero(crossing[first:last])
        if (unsure[between] | unsure[between + 1]).all():
            brackets.append(between[len(between) // 2])
    taken = np.zeros(len(s), bool)
    taken[brackets] = True
    for start, stop in np.flatnonzero(np.diff(np.r_[False, unsure, False])).reshape(-1, 2):
        run, flanked = np.arange(start, stop), np.arange(max(start - 1, 0), stop)
        zeros, crossings = run[is_node[run] & (value[run] == 0)], flanked[crossing[flanked]]
        if seam and (start == 0 or stop == len(s)):
            points.append(0)
        elif len(zeros) or taken[flanked].any():
            points.extend(zeros)
        elif len(crossings) % 2:
            brackets.append(crossings[len(crossings) // 2])
        elif start > 0 and stop < len(s):  # it touches 0
            points.append(run[np.argmin(np.abs(value[run]))])
        elif not len(x):  # at an end, where there are no data to say that it is not 0
            points.append(0 if start == 0 else stop - 1)

    i, j = np.array(brackets, int), np.array(points, int)
    high = np.where(piece[i + 1] == piece[i], s[i + 1], 1)
    where = np.r_[piece[i], piece[j]]
    fraction = (np.r_[_bisect(series[piece[i]], s[i], high, sign[i]), s[j]] + 1) / 2
    left, right = breaks[where], breaks[where + 1]
    return np.unique(np.where(fraction == 1, right, left + fraction * (right - left)))
