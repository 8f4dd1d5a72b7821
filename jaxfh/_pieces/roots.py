"""Where a table, a derivative of it or its integral takes a value, allowing for rounding.

Series have the shape (pieces, terms). A result of None means that every point is a solution.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.polynomial import chebyshev

from jaxfh._pieces.chebyshev import integrated
from jaxfh._pieces.isolation import all_roots


def _end_slack(
    x: ndarray, series: ndarray, y: ndarray, level: float, eps: float, piecewise: bool
) -> ndarray:
    """By how much rounding may keep each end from the level. If y decays to it, that is little."""
    ends = [0, -1]
    beside = [1, -2]
    rise = np.abs(eps * y[beside] - eps * y[ends])  # times eps, so that it cannot overflow
    distance = np.abs(y - level)[beside]
    size = max(np.abs(y).max(), abs(level))
    if piecewise:
        # Given slopes can take the curve far from its values, which only the series shows.
        swings = np.abs(series[:, 1:]).sum(1)
        rise = np.maximum(rise, 2 * eps * swings[ends])
        distance = np.maximum(distance, swings[ends])
        size = max(size, swings.max())
    by_nodes = 2 * np.abs(x[ends] / (x[beside] - x[ends])) * rise
    by_values = np.minimum(4 * eps * size, eps**0.5 * distance)
    return np.maximum(np.maximum(by_nodes, by_values), eps * abs(level))


def _is_polynomial(
    breaks: ndarray, series: ndarray, x: ndarray, y: ndarray, value: float, nu: int, eps: float
) -> bool:
    """Whether y, of size 1, lies on a polynomial whose nu-th derivative is `value`, and r follows.

    This tests the data, because the series holds their rounding errors times Λ.
    """
    centre = x[0] / 2 + x[-1] / 2
    radius = x[-1] / 2 - x[0] / 2
    u = (x - centre) / radius
    with np.errstate(all="ignore"):
        leading = math.prod((radius / k for k in range(1, nu + 1)), start=value)  # of uⁿᵘ
    if not abs(leading) <= 2.0**nu:  # by Chebyshev's theorem, no such polynomial stays below 1
        return False
    lower = np.linalg.lstsq(chebyshev.chebvander(u, nu - 1), y - leading * u**nu)[0]

    def distance(t: ndarray, values: ndarray) -> float:
        u = (t - centre) / radius
        return np.abs(chebyshev.chebval(u, lower) + leading * u**nu - values).max()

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
    widths = np.diff(breaks)
    terms = series.shape[1]
    tail = np.abs(series[:, -2:]).max(1) * (terms > 3)
    floor = np.maximum(2 * eps, 4 * tail)
    is_large = np.abs(series) > floor[:, None]
    kept = np.logical_or.accumulate(is_large[:, ::-1], 1)[:, ::-1]  # up to the last large one
    derivative = chebyshev.chebder(np.pad(series * kept, ((0, 0), (0, nu + 2))), nu, axis=1)

    # Each kept term may be off by some rounding errors of y or x, and the next may be real.
    by_nodes = eps * np.abs(breaks[1:]) * np.abs(series[:, 1]) * 2 / widths
    growth = np.cumsum(chebyshev.chebder(np.eye(terms + nu + 2), nu).sum(0))  # Σ T_k^(nu)(1)
    degree = np.maximum(kept.sum(1) - 1, nu)
    noise = 4 * np.maximum(floor, by_nodes) * growth[degree] + floor * growth[degree + 1]
    stretch = (widths.mean() / widths) ** nu
    return derivative * stretch[:, None], noise * stretch


class _Scaled(NamedTuple):
    """A series and its data in float64, divided by their size. At the nodes x it is exactly y."""

    breaks: ndarray
    series: ndarray
    x: ndarray
    y: ndarray
    eps: float  # of the numbers as they were given


def _of_values(curve: _Scaled, level: float, periodic: bool, piecewise: bool) -> ndarray | None:
    breaks, series, x, y, eps = curve
    noise = 16 * eps + 2 * np.abs(series[:, -2:]).sum(1) * (series.shape[1] > 3)
    series[:, 0] -= level
    vanishes = (np.abs(series).sum(1) <= noise).all()
    if (y == level).all() and (vanishes or not piecewise):
        return None

    data = y - level
    is_near = np.abs(data[[0, -1]]) <= _end_slack(x, series, y, level, eps, piecewise)
    if periodic:  # the two ends are one point
        is_near |= is_near.any()
    data[[0, -1]] *= ~is_near
    return all_roots(breaks, series, noise, x, data, seam=False)


def _of_derivative(curve: _Scaled, value: float, nu: int, periodic: bool) -> ndarray | None:
    breaks, series, x, y, eps = curve
    if _is_polynomial(breaks, series, x, y, value, nu, eps):
        return None
    for _ in range(nu):  # into units of the mean piece
        value *= np.diff(breaks).mean() / 2
    series, noise = _derivative(breaks, series, nu, eps)
    series[:, 0] -= value
    if (np.abs(series).sum(1) <= noise).all():
        return None
    return all_roots(breaks, series, noise, x[:0], y[:0], seam=periodic)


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
    """Where the nu-th derivative of a series without jumps is `value`.

    At the nodes x the series stands for exactly y. If the method is `piecewise`, it may also have
    passed through given slopes, so y alone says neither how large the curve is nor that it is flat.
    """
    value = float(y.dtype.type(value))
    series = series.astype(float)
    swing = np.abs(series[:, 1:]).sum(1).max() if piecewise else 0.0
    scale = max(float(np.abs(y).max()), swing, 0 if nu else abs(value)) or 1.0
    curve = _Scaled(
        breaks=breaks.astype(float),
        series=series / scale,
        x=x.astype(float),
        y=y.astype(float) / scale,
        eps=float(np.finfo(y.dtype).eps),
    )
    if nu:
        roots = _of_derivative(curve, value / scale, nu, periodic)
    else:
        roots = _of_values(curve, value / scale, periodic, piecewise)
    if roots is None:
        return None
    if periodic:
        roots = _once_at_seam(roots, curve.x, curve.eps)
    return np.unique(roots.astype(x.dtype))


def _once_at_seam(roots: ndarray, x: ndarray, eps: float) -> ndarray:
    """Sorted roots, with those at the end of a turn moved to its start. One may show at both."""
    at_seam = np.minimum(roots - x[0], x[-1] - roots) <= 2 * eps * np.abs(x).max()
    period = x[-1] - x[0]
    if len(roots) > 1 and roots[0] + period - roots[-1] <= eps**0.5 * np.diff(x).min():
        at_seam[[0, -1]] = True
    return np.where(at_seam, x[0], roots)


def _snapped(
    x: ndarray, series: ndarray, y: ndarray, stretches: list[slice], level: float, periodic: bool
) -> ndarray:
    """y, with the level where it misses that by rounding at the end of a stretch.

    Stretches that meet share their slack, or each could leave a root there to the other.
    """
    eps = float(np.finfo(y.dtype).eps)
    slack = np.zeros(len(x))
    for own in stretches:
        last = own.stop - 1
        nodes, pieces, values = (
            a.astype(float) for a in (x[own], series[own.start : last], y[own])
        )
        slack[[own.start, last]] = _end_slack(nodes, pieces, values, level, eps, piecewise=True)

    miss = np.abs(y.astype(float) - level)
    place = np.searchsorted(x, np.where(periodic & (x == x[-1]), x[0], x))  # the same for repeats
    shared = np.zeros(len(x))
    np.maximum.at(shared, place, slack * (miss <= slack))
    return np.where(miss <= shared[place], level, y)


def of_exact(
    x: ndarray, series: ndarray, y: ndarray, value: float, nu: int, periodic: bool
) -> ndarray | None:
    """`of_smooth` on each stretch without a jump. Where two meet, the right one counts."""
    level = float(y.dtype.type(value))
    # Half of a piece's terms make it continuous at each end. Two more stand for rounding errors.
    cuts = np.flatnonzero((np.diff(x) == 0) | (nu >= series.shape[1] // 2))
    series = np.pad(series, ((0, 0), (0, 2)))
    if x[0] == x[-1]:  # one node, whose empty piece holds half of any given slope
        derivative = {0: y[-1], 1: 2 * series[-1, 1]}.get(nu, 0)
        return x[-1:] if derivative == level else x[:0]
    if not len(cuts):
        return of_smooth(x, x, series, y, value, nu, periodic, piecewise=True)

    bounds = itertools.pairwise(np.unique(np.r_[0, cuts, cuts + 1, len(x) - 1]))
    stretches = [slice(first, last + 1) for first, last in bounds if x[first] < x[last]]
    sides = np.sign(y - level)
    if nu == 0:
        y = _snapped(x, series, y, stretches, level, periodic)

    last_is_root = nu == 0 and y[-1] == level and not periodic
    parts = [x[-1:] if last_is_root else x[:0]]
    everywhere = True
    for own in stretches:
        nodes = x[own]
        last = own.stop - 1
        pieces = series[own.start : last]
        inside = of_smooth(nodes, nodes, pieces, y[own], value, nu, periodic=False, piecewise=True)
        if inside is None:  # the whole stretch, which its nodes stand for
            inside = nodes
        else:
            everywhere = False
        keeps_end = nu > 0 and nodes[-1] == x[-1] and not periodic
        parts.append(inside if keeps_end else inside[inside < nodes[-1]])
        # The data may pass the value within a rounding error of a jump away from it.
        passes = nu == 0 and sides[last - 1] * sides[last] < 0 and nodes[-1] in inside
        if passes and y[np.searchsorted(x, nodes[-1], "right") - 1] != level:
            parts.append(np.nextafter(nodes[-1:], nodes[0]))

    roots = np.unique(np.concatenate(parts))
    if periodic:
        roots = _once_at_seam(roots, np.unique(x), float(np.finfo(y.dtype).eps))
    return None if everywhere else np.unique(roots)


def of_integral(breaks: ndarray, series: ndarray, value: float, periodic: bool) -> ndarray | None:
    """Where the integral from the first break is `value`. It has no jumps."""
    dtype = series.dtype
    is_open = np.diff(breaks) > 0
    if not is_open.any():  # one node
        return breaks[:1] if value == 0 else breaks[:0]
    x = np.unique(breaks)
    series = integrated(x.astype(float), series[is_open, :, None].astype(float))[..., 0]
    heights = np.r_[0, np.cumsum(series.sum(1))]
    series[:, 0] += heights[:-1]

    # Unlike data, these heights have rounding errors, which must not split a double root.
    rounding = 16 * np.finfo(dtype).eps * np.abs(series).sum(1).max()
    heights[1:] = np.where(np.abs(heights[1:] - value) <= rounding, value, heights[1:])
    series = np.pad(series, ((0, 0), (0, 2)))
    roots = of_smooth(x, x, series, heights.astype(dtype), value, 0, periodic=False, piecewise=True)
    return roots[roots < x[-1]] if periodic and roots is not None else roots
