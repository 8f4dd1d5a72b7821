"""Integrals of the piecewise polynomial, and of its extrapolation.

No result is the difference of two much larger numbers: the stretches below, within and above
the nodes are integrated apart, and sums of whole pieces carry twice the digits.

What is integrated is a derivative of some `order`. The order 0 is the curve itself, and −1 is its
antiderivative.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._axes.axis import wrap
from jaxfh._curves.curve import Curve
from jaxfh._curves.extrapolation import ENDS, Outside, Side, clip, real_parts, snapped
from jaxfh._curves.inversion import invert
from jaxfh._engine.arrays import dot, nan_unless, only, power_of_two, take
from jaxfh._engine.branches import patched
from jaxfh._engine.wrapping import as_primitive
from jaxfh._pieces import chebyshev
from jaxfh._pieces.lookup import as_curve, within_ends
from jaxfh._pieces.polynomial import Pieces


class RunningSums(NamedTuple):
    """The sums of the areas before each piece and after the last, which are coarse + rest."""

    coarse: Array  # a sum of multiples of a common step, which has no rounding errors
    rest: Array
    lost: Array  # the number of areas that were left out because they are not finite


def _compensated_sums(areas: Array) -> list[Array]:
    """The fields of `RunningSums`, by the error-free splitting of Rump, Ogita and Oishi (2008)."""
    is_finite = jnp.isfinite(areas)
    areas = jnp.where(is_finite, areas, 0)
    fixed = lax.stop_gradient(areas)
    size = power_of_two(jnp.abs(fixed).sum(0))
    steps = 0.25 / float(jnp.finfo(areas.dtype).eps)
    coarse = jnp.round(fixed / size * steps) / steps * size
    parts = jnp.stack([coarse, areas - coarse, (~is_finite).astype(areas.dtype)])
    return list(jnp.cumsum(jnp.pad(parts, ((0, 0), (1, 0), (0, 0))), 1))


def _running_sums(p: Pieces) -> RunningSums:
    # The mean of T_k over a piece is 1/(1 − k²) for even k, and else 0.
    means = [[0 if k % 2 else 1 / (1 - k * k) for k in range(p.series.shape[1])]]
    areas = chebyshev.transformed(np.array(means), p.series)[:, 0] * jnp.diff(p.breaks)[:, None]
    return RunningSums._make(as_primitive(_compensated_sums, linear=("areas",), areas=areas))


def _added_up(sums: RunningSums) -> list[Array]:
    return [(sums.coarse + sums.rest) * nan_unless(sums.lost == 0, sums.rest.dtype)]


def up_to_breaks(p: Pieces) -> Array:
    """The integral from the first break up to each."""
    return as_primitive(_added_up, linear=("sums",), sums=_running_sums(p))[0]


def _in_piece(p: Pieces, piece: Array, a: Array, b: Array) -> Array:
    """(b − a) times the mean over a … b, which is a divided difference of the antiderivative.

    That is worked out for each T_k first, so that channels and tangents cost only a product. With
    D_k the divided difference of T_k between s_a and s_b, Chebyshev's recurrence gives

        D_{k+1} = 2 (T_k(s_b) + s_a D_k) − D_{k−1},

    and the mean of T_k is D_{k+1}/2(k + 1) − D_{k−1}/2(k − 1).
    """
    left, stretch = chebyshev.extent(p.breaks, piece)
    s_a = (a - left) * stretch - 1
    s_b = (b - left) * stretch - 1

    def step(state: list[Array], factors: Array) -> tuple[list[Array], Array]:
        t_before, t_own, d_before, d_own = state
        t_next = 2 * s_b * t_own - t_before
        d_next = 2 * (t_own + s_a * d_own) - d_before
        mean = d_next * factors[0] - d_before * factors[1]
        return [t_own, t_next, d_own, d_next], mean

    neighbours = np.arange(p.series.shape[1])[:, None] + [1, -1]
    factors = jnp.asarray(0.5 / np.where(neighbours == 0, np.inf, neighbours), a.dtype)
    one = 1 + 0 * s_b
    _, means = lax.scan(step, [s_b, one, one, 0 * one], factors)  # T_−1 is T_1
    rows = jnp.moveaxis(means, 0, -1)[..., None, :]
    return (b - a)[..., None] * dot(rows, take(p.series, piece))[..., 0, :]


def _within(p: Pieces, sums: RunningSums, a: Array, b: Array) -> list[Array]:
    """The integral between two points within the nodes, and the count of areas that it lacks."""
    backwards = a > b
    low = jnp.where(backwards, b, a)
    high = jnp.where(backwards, a, b)
    find = partial(search.interval, uneven=p.uneven) if a.ndim else search.multisect
    pieces = find(p.breaks, jnp.stack([low, high]))
    first, last = pieces

    # A part of the first piece, the whole ones between, and a part of the last.
    same = first == last
    second = jnp.minimum(first + 1, last)
    starts = jnp.stack([low, jnp.where(same, high, take(p.breaks, last))])
    stops = jnp.stack([jnp.where(same, high, take(p.breaks, second)), high])
    whole = RunningSums._make(take(running, last) - take(running, second) for running in sums)
    integral = whole.coarse + (whole.rest + _in_piece(p, pieces, starts, stops).sum(0))
    return [jnp.where(backwards[..., None], -part, part) for part in (integral, whole.lost)]


def _times(a: Array, b: Array) -> Array:
    """a · b, where 0 · ∞ is 0."""
    return jnp.where((b == 0) & jnp.isinf(a), 0, a) * jnp.where((a == 0) & jnp.isinf(b), 0, b)


def _extension(p: Pieces, is_complex: bool, side: Side, end: int) -> list[Array]:
    """The derivatives, at an end, of the polynomial that continues the curve beyond it."""
    if side.kind == "rational":  # which is no polynomial, and is added apart
        return []
    if side.kind == "fill":
        fill = np.where(real_parts(is_complex, p.y.shape[1]), side.value, 0)
        return [jnp.asarray(fill, p.y.dtype)]
    if side.kind == "linear":
        return [p.y[end], *within_ends(p)(p.breaks[end], only(1))]
    return [p.y[end]]


def _mean_of_polynomial(derivatives: list[Array], u: Array, v: Array) -> Array:
    """The mean of f + f′ d + f″ d²/2 over u ≤ d ≤ v, given one to three of those derivatives.

    For the middle m and the width w, that is f + (f′ + f″ m/2) m + f″ w²/24.
    """
    mean = derivatives[0]
    middle = (u / 2 + v / 2)[..., None]
    if len(derivatives) == 2:
        mean = mean + _times(derivatives[1], middle)
    if len(derivatives) == 3:
        _, slope, bend = derivatives
        mean = mean + _times(slope + _times(bend, middle / 2), middle)
        mean = mean + _times(bend, ((v - u) ** 2 / 24)[..., None])
    return mean


def _plus_beyond(
    integral: Array,
    p: Pieces,
    is_complex: bool,
    a: Array,
    b: Array,
    order: int = 0,
    area: Array | None = None,
) -> Array:
    """The integral, plus those over the parts of a … b that lie outside the nodes.

    The order −1 needs the `area` under the whole curve.
    """
    masks_of_a = p.outside.masks(a, p.breaks)
    masks_of_b = p.outside.masks(b, p.breaks)
    rational = []
    for side, end, at_a, at_b in zip(p.outside.sides, ENDS, masks_of_a, masks_of_b, strict=True):
        # The part beyond this end runs from u to v. From an infinity to itself there is nothing.
        node = p.breaks[end]
        reaches = at_a | at_b
        u = jnp.where(at_a, a, node)
        v = jnp.where(at_b, b, node)
        is_empty = jnp.isinf(u) & (u == v)
        u = jnp.where(is_empty, node, u)
        v = jnp.where(is_empty, node, v)

        if side.kind == "nan":
            undefined = (u + v) * nan_unless(~reaches, a.dtype)
            integral = jnp.where(reaches[..., None], undefined[..., None], integral)
            continue
        if side.kind == "rational":
            rational.append((reaches, jnp.full(u.shape, end != 0), u, v))
        derivatives = _extension(p, is_complex, side, end)
        if area is not None:
            derivatives = [jnp.zeros_like(area) if end == 0 else area, *derivatives]
        else:
            derivatives = derivatives[order:]
        if derivatives:
            derivatives = [jnp.where(reaches[..., None], own, 0) for own in derivatives]
            mean = _mean_of_polynomial(derivatives, u - node, v - node)
            integral += _times(mean, (v - u)[..., None])

    if p.beyond:  # both sides in one call, so that it is compiled once
        reaches, above, u, v = (jnp.stack(both, -1).ravel() for both in zip(*rational, strict=True))
        channels = integral.shape[-1]
        zeros = [jnp.zeros((*reaches.shape, channels), integral.dtype)]
        (parts,) = patched(zeros, reaches, partial(p.beyond.integral, p, order), above, u, v)
        integral += parts.reshape(*a.shape, len(rational), channels).sum(-2)
    return integral


def _inside(p: Pieces, t: Array) -> Array:
    """A limit, moved within the nodes. One that only rounds to an end keeps its derivative."""
    return clip(snapped(t, p.breaks, p.outside), p.breaks)


def _turns(p: Pieces, period: float, t: Array) -> tuple[Array, Array]:
    """The number of whole periods up to t, as a column, and the rest of t."""
    rest = wrap(jnp.where(jnp.isinf(t), p.breaks[0], t), p.breaks[0], period)
    return jnp.round(lax.stop_gradient(t - rest) / period)[..., None], rest


def _between(
    is_complex: bool,
    order: int,
    a: Array,
    b: Array,
    p: Pieces,
    series: Array,
    sums: RunningSums,
    area: Array | None,
) -> list[Array]:
    """The `series` and `sums` are those of the integrand, and p is the curve."""
    integrand = replace(p, series=series)
    if p.period is None:
        integral, lost = _within(integrand, sums, _inside(p, a), _inside(p, b))
        integral = _plus_beyond(integral, p, is_complex, a, b, order, area)
        return [integral * nan_unless(lost == 0, integral.dtype)]

    first, a = _turns(p, p.period, a)
    last, b = _turns(p, p.period, b)
    turns = last - first
    integral, lost = _within(integrand, sums, a, b)
    integral += turns * (sums.coarse[-1] + sums.rest[-1])
    lost += _times(turns, sums.lost[-1])
    if area is not None:
        # In turn k the antiderivative is higher by k · area. This is the integral of k.
        whole_turns = p.period * turns * (first + last - 1) / 2
        parts = last * (b - p.breaks[0])[..., None] - first * (a - p.breaks[0])[..., None]
        integral += area * (whole_turns + parts)
    return [integral * nan_unless(lost == 0, integral.dtype)]


def between(p: Pieces, is_complex: bool, order: int, a: Array, b: Array) -> Array:
    """The integral from a to b of a derivative. A jump of the curve adds nothing to it."""
    series = p.series
    area = None
    if order > 0:
        series = chebyshev.differentiated(p.breaks, series, order)
    if order < 0:
        heights = up_to_breaks(p)
        series = chebyshev.integrated(p.breaks, series)
        series += np.eye(series.shape[1], 1, dtype=series.dtype)[None] * heights[:-1, None]
        area = heights[-1]
    (integral,) = as_primitive(
        _between,
        is_complex,
        order,
        queries={"a": a, "b": b},
        width=16 * p.y.shape[1],
        linear=("p.series", "p.y", "series", "sums", "area"),
        p=p,
        series=series,
        sums=_running_sums(replace(p, series=series)),
        area=area,
    )
    return integral


# An antiderivative is kept as the integral up to the `starts` of the pieces, and the series of the
# running `means` within them. So it keeps its relative accuracy right after a break.


def _running(p: Pieces, means: Array, starts: Array) -> Curve:
    """The integral from the smallest node, for use up to the ends."""
    dtype = p.series.dtype
    pieces = Pieces(
        breaks=p.breaks,
        uneven=p.uneven,
        series=means.astype(dtype),
        y=p.y,
        starts=starts.astype(dtype),
    )
    return as_curve(pieces)


def _up_to(is_complex: bool, t: Array, p: Pieces, means: Array, starts: Array) -> list[Array]:
    curve = _running(p, means, starts)
    if p.period is not None:
        turns, t = _turns(p, p.period, t)
        area = jnp.where(turns == 0, 0, curve(p.breaks[-1], only(0))[0])
        return [curve(t, only(0))[0] + turns * area]
    (integral,) = curve(_inside(p, t), only(0))
    return [_plus_beyond(integral, p, is_complex, jnp.broadcast_to(p.breaks[0], t.shape), t)]


def up_to(p: Pieces, is_complex: bool, t: Array, means: Array, starts: Array) -> Array:
    """The integral from the smallest node to any t."""
    linear = "p.series", "p.y", "means", "starts"
    (integral,) = as_primitive(
        _up_to, is_complex, queries={"t": t}, linear=linear, p=p, means=means, starts=starts
    )
    return integral


def quantile(v: Array, p: Pieces, x: Array, means: Array, starts: Array) -> Array:
    """The t up to which the integral is v; NaN beyond its range, or if y changes sign."""
    curve = _running(p, means, starts)
    y = lax.stop_gradient(p.y[:, 0])
    sign = jnp.sign(y.sum())

    # Where the integrand all but vanishes, rounding must not turn the integral back.
    heights = sign * lax.stop_gradient(curve(x, only(0))[0][:, 0])
    if p.traits.monotone:  # nor may it make the integral grow between two zeros
        between_zeros = (y[1:] == 0) & (y[:-1] == 0)
        heights = heights.at[1:].set(jnp.where(between_zeros, 0, heights[1:]))
    heights = sign * lax.cummax(heights)

    t = invert(curve, v, x, heights, Outside(narrow=p.outside.narrow), p.traits, summed=True)
    has_one_sign = (y * sign >= 0).all() & (sign != 0)
    return t * nan_unless(has_one_sign, t.dtype)
