"""The real roots of a piecewise Chebyshev series, in NumPy.

Between its breaks and turning points the series is monotonic, so their signs bracket every
simple root. Unlike eigenvalues of the series itself, that finds each root exactly once.
"""

import itertools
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


def _bisect(series: ndarray, low: ndarray, high: ndarray, sign: ndarray) -> ndarray:
    for _ in range(60):
        middle = (low + high) / 2
        same = np.sign(chebyshev.chebval(middle, series.T, tensor=False)) == sign
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def _end_slack(
    x: ndarray, series: ndarray, y: ndarray, level: float, eps: float, piecewise: bool
) -> ndarray:
    """By how much rounding may keep each end from the level. If y decays to it, that is little."""
    ends, beside = [0, -1], [1, -2]
    rise = np.abs(eps * y[beside] - eps * y[ends])  # times eps, so that it cannot overflow
    distance = np.abs(y - level)[beside]
    size = max(np.abs(y).max(), abs(level))
    if (
        piecewise
    ):  # given slopes can take the curve far from its values, which only the series shows
        swings = np.abs(series[:, 1:]).sum(1)
        rise = np.maximum(rise, 2 * eps * swings[ends])
        distance = np.maximum(distance, swings[ends])
        size = max(size, swings.max())
    moved = 2 * np.abs(x[ends] / (x[beside] - x[ends])) * rise  # by the rounding of x
    rounded = np.minimum(4 * eps * size, eps**0.5 * distance)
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
    # The middles alone would not do: a piece with equal end slopes crosses its chord there.
    fractions = np.array([0.2, 0.5, 0.8])
    between = breaks[:-1, None] + np.diff(breaks)[:, None] * fractions
    curve = chebyshev.chebval(2 * fractions - 1, series.T)
    return distance(x, y) <= rounding and distance(between, curve) <= eps**0.5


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


def of_smooth(
    breaks: ndarray,
    x: ndarray,
    series: ndarray,
    y: ndarray,
    value: float,
    nu: int,
    periodic: bool,
    piecewise: bool = False,
) -> ndarray | None:
    """Where the nu-th derivative of `series`, (pieces, terms), is `value`; None for everywhere.

    At the nodes x the series stands for exactly y. If the method is `piecewise`, it may also have
    passed through given slopes, so y alone says neither how large the curve is nor that it is flat.
    """
    eps, given = float(np.finfo(y.dtype).eps), x.dtype
    value = level = float(y.dtype.type(value))
    breaks, series, x, y = (a.astype(float) for a in (breaks, series, x, y))
    swing = np.abs(series[:, 1:]).sum(1).max() if piecewise else 0.0
    scale = max(np.abs(y).max(), swing, 0 if nu else abs(value)) or 1.0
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
    vanishes = (np.abs(series).sum(1) <= noise).all()
    is_level = (y == level).all() and (vanishes or not piecewise)
    if vanishes if nu else is_level:
        return None
    data = np.zeros(0) if nu else y / scale - level / scale
    if not nu:
        slack = _end_slack(x, series, y / scale, level / scale, eps, piecewise)
        near = np.abs(data[[0, -1]]) <= slack
        data[[0, -1]] *= ~(near | (periodic and near.any()))
    found = _find(breaks, series, noise, x[: len(data)], data, periodic and nu > 0)
    return np.unique((_once_at_seam(found, x, eps) if periodic else found).astype(given))


def _once_at_seam(found: ndarray, x: ndarray, eps: float) -> ndarray:
    """Sorted roots, with those at the end of a turn moved to its start. One may show at both."""
    seam = np.minimum(found - x[0], x[-1] - found) <= 2 * eps * np.abs(x).max()
    if len(found) > 1 and found[0] + (x[-1] - x[0]) - found[-1] <= eps**0.5 * np.diff(x).min():
        seam[[0, -1]] = True
    return np.where(seam, x[0], found)


def _resolve(value: ndarray, is_node: ndarray, unsure: ndarray, seam: bool) -> list[ndarray]:
    """The roots among marks with these values: between some and the next, and right on others."""
    sign, nodes = np.sign(value), np.flatnonzero(is_node)
    crosses = np.r_[sign[:-1] * sign[1:] < 0, False]
    sure = crosses & ~unsure & ~np.roll(unsure, -1)
    brackets: list[int] = np.flatnonzero(sure).tolist()
    points: list[int] = []
    # Between data of opposite signs there is a root, even if no crossing there is sure.
    for first, last in np.c_[nodes[:-1], nodes[1:]][sign[nodes[:-1]] * sign[nodes[1:]] < 0]:
        if not sure[first:last].any():
            crossings = first + np.flatnonzero(crosses[first:last])
            brackets.append(crossings[len(crossings) // 2])
    taken = np.isin(np.arange(len(value)), brackets)
    # A run of unsure marks holds the data's roots if it has any, and else at most one.
    edges = np.flatnonzero(np.diff(np.r_[False, unsure, False]))
    for start, stop in edges.reshape(-1, 2).tolist():
        run, flanked = np.arange(start, stop), np.arange(max(start - 1, 0), stop)
        zeros, crossings = run[is_node[run] & (value[run] == 0)], flanked[crosses[flanked]]
        at_end = start == 0 or stop == len(value)
        if seam and at_end:
            points.append(0)
        elif len(zeros) or taken[flanked].any():
            points.extend(zeros)
        elif len(crossings) % 2:
            brackets.append(crossings[len(crossings) // 2])
        elif not at_end:  # it touches 0
            points.append(int(run[np.argmin(np.abs(value[run]))]))
        elif not len(nodes):  # there are no data to say that it is not 0
            points.append(0 if start == 0 else stop - 1)
    return [np.array(brackets, int), np.array(points, int)]


def _find(
    breaks: ndarray, series: ndarray, noise: ndarray, x: ndarray, y: ndarray, seam: bool
) -> ndarray:
    """The sorted roots of a series that is uncertain by `noise`, but exactly y at the nodes x.

    With a `seam` its two ends are one point, which is reported as the first.
    """
    # The marks are the breaks and the turning points, each as a piece and an s in [−1, 1].
    count, (turning_pieces, turning_s) = len(series), _turning_points(series, noise)
    piece = np.r_[np.arange(count), count - 1, turning_pieces]
    s = np.r_[np.full(count, -1.0), 1.0, turning_s]
    value = chebyshev.chebval(s, series[piece].T, tensor=False)
    is_node, nodes = np.zeros(len(s), bool), breaks.searchsorted(x)
    value[nodes], is_node[nodes], order = y, True, np.lexsort((s, piece))
    piece, s, value, is_node = (a[order] for a in (piece, s, value, is_node))
    unsure = np.abs(value) <= noise[piece]
    if seam and (unsure[[0, -1]].any() or np.sign(value[0]) != np.sign(value[-1])):
        unsure[[0, -1]] = True

    i, j = _resolve(value, is_node, unsure, seam)
    high, where = np.where(piece[i + 1] == piece[i], s[i + 1], 1), np.r_[piece[i], piece[j]]
    fraction = (np.r_[_bisect(series[piece[i]], s[i], high, np.sign(value[i])), s[j]] + 1) / 2
    left, right = breaks[where], breaks[where + 1]
    return np.unique(np.where(fraction == 1, right, left + fraction * (right - left)))


def _snapped(
    x: ndarray, series: ndarray, y: ndarray, parts: list[slice], level: float, periodic: bool
) -> ndarray:
    """y, with the level where it misses that by rounding at the end of a stretch.

    Stretches that meet share their slack, or each could leave a root there to the other.
    """
    eps = float(np.finfo(y.dtype).eps)
    slack, miss = np.zeros(len(x)), np.abs(y.astype(float) - level)
    for own in parts:
        first, last = own.start, own.stop - 1
        nodes, pieces, values = (a.astype(float) for a in (x[own], series[first:last], y[own]))
        slack[[first, last]] = _end_slack(nodes, pieces, values, level, eps, piecewise=True)
    place, shared = np.searchsorted(x, np.where(periodic & (x == x[-1]), x[0], x)), 0 * slack
    np.maximum.at(shared, place, slack * (miss <= slack))
    return np.where(miss <= shared[place], level, y)


def of_exact(
    x: ndarray, series: ndarray, y: ndarray, value: float, nu: int, periodic: bool
) -> ndarray | None:
    """`of_smooth` on each stretch without a jump. Where two meet, the right one counts."""
    # Half of a piece's terms make it continuous at each end. Two more stand for rounding errors.
    cuts = np.flatnonzero((np.diff(x) == 0) | (nu >= series.shape[1] // 2))
    series = np.pad(series, ((0, 0), (0, 2)))
    if x[0] == x[-1]:  # one node, whose empty piece holds half of any given slope
        derivative = {0: y[-1], 1: 2 * series[-1, 1]}.get(nu, 0)
        return x[-1:] if derivative == y.dtype.type(value) else x[:0]
    if not len(cuts):
        return of_smooth(x, x, series, y, value, nu, periodic, piecewise=True)
    bounds = itertools.pairwise(np.unique(np.r_[0, cuts, cuts + 1, len(x) - 1]))
    stretches = [slice(first, last + 1) for first, last in bounds if x[first] < x[last]]
    level = float(y.dtype.type(value))
    sides, y = np.sign(y - level), y if nu else _snapped(x, series, y, stretches, level, periodic)
    found, everywhere = [x[-1:][: int(nu == 0 and y[-1] == level and not periodic)]], True
    for own in stretches:
        nodes, last = x[own], own.stop - 1
        pieces = series[own.start : last]
        inside = of_smooth(nodes, nodes, pieces, y[own], value, nu, periodic=False, piecewise=True)
        everywhere, inside = everywhere and inside is None, nodes if inside is None else inside
        keeps_end = nu > 0 and nodes[-1] == x[-1] and not periodic
        found.append(inside if keeps_end else inside[inside < nodes[-1]])
        # The data may pass the value within a rounding error of a jump away from it.
        passes = nu == 0 and sides[last - 1] * sides[last] < 0 and nodes[-1] in inside
        if passes and y[np.searchsorted(x, nodes[-1], "right") - 1] != level:
            found.append(np.nextafter(nodes[-1:], nodes[0]))
    together = np.unique(np.concatenate(found))
    if periodic:
        together = _once_at_seam(together, np.unique(x), float(np.finfo(y.dtype).eps))
    return None if everywhere else np.unique(together)
