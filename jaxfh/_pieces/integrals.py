"""Integrals of the piecewise polynomial, and of its extrapolation.

No result is the difference of two much larger numbers: the stretches below, within and above
the nodes are integrated apart, and sums of whole pieces carry twice the digits.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._axes.axis import wrap
from jaxfh._curves.curve import Curve
from jaxfh._curves.extrapolation import Outside, clip, real_parts, snapped
from jaxfh._curves.inversion import invert
from jaxfh._engine.arrays import dot, nan_unless, power_of_two, take
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.workarounds import patched
from jaxfh._pieces import chebyshev
from jaxfh._pieces.lookup import as_curve, within_ends
from jaxfh._pieces.polynomial import Pieces


def _two_words(areas: Array) -> list[Array]:
    """The sums before each piece and after the last, each as two numbers that add up to it.

    The first is a sum of multiples of a common step, and so has no rounding errors. Areas that
    are not finite are left out, and a third result counts them.
    """
    lost, areas = ~jnp.isfinite(areas), jnp.where(jnp.isfinite(areas), areas, 0)
    fixed = lax.stop_gradient(areas)
    size, steps = power_of_two(jnp.abs(fixed).sum(0)), 0.25 / float(jnp.finfo(areas.dtype).eps)
    coarse = jnp.round(fixed / size * steps) / steps * size
    words = jnp.stack([coarse, areas - coarse, lost.astype(areas.dtype)])
    return list(jnp.cumsum(jnp.pad(words, ((0, 0), (1, 0), (0, 0))), 1))


def running_sums(p: Pieces) -> list[Array]:
    """The `_two_words` of the pieces' areas."""
    means = [[0 if k % 2 else 1 / (1 - k * k) for k in range(p.series.shape[1])]]  # of each T_k
    areas = chebyshev.transformed(np.array(means), p.series)[:, 0] * jnp.diff(p.breaks)[:, None]
    return as_primitive(_two_words, linear=("areas",), areas=areas)


def starts_of(sums: list[Array]) -> list[Array]:
    """The integral up to each piece, from the `_two_words`."""
    coarse, rest, lost = sums
    return [((coarse + rest) * nan_unless(lost == 0, rest.dtype))[:-1]]


def _in_piece(p: Pieces, piece: Array, a: Array, b: Array) -> Array:
    """(b − a) times the mean over a … b, which is a divided difference of the antiderivative.

    That is worked out for each T_k first, so that channels and tangents cost only a product.
    """
    left, stretch = chebyshev.extent(p.breaks, piece)
    start, end = ((t - left) * stretch - 1 for t in (a, b))

    def step(rows: list[Array], factors: Array) -> tuple[list[Array], Array]:
        before, value, slope_before, slope = rows  # T_{k−1} and T_k at b, and between a and b
        following = 2 * end * value - before, 2 * (value + start * slope) - slope_before
        mean = following[1] * factors[0] - slope_before * factors[1]
        return [value, following[0], slope, following[1]], mean

    # The antiderivative of T_k is T_{k+1}/2(k + 1) − T_{k−1}/2(k − 1), where T_−1 is T_1.
    orders, one = np.arange(p.series.shape[1])[:, None] + [1, -1], 1 + 0 * end
    factors = jnp.asarray(0.5 / np.where(orders == 0, np.inf, orders), a.dtype)
    rows = jnp.moveaxis(lax.scan(step, [end, one, one, 0 * one], factors)[1], 0, -1)
    return (b - a)[..., None] * dot(rows[..., None, :], take(p.series, piece))[..., 0, :]


def _within(p: Pieces, sums: list[Array], a: Array, b: Array) -> list[Array]:
    """The integral between two points within the nodes, and the count of areas that it lacks."""
    swap = a > b
    low, high = jnp.where(swap, b, a), jnp.where(swap, a, b)
    find = partial(search.interval, uneven=p.uneven) if a.ndim else search.multisect
    pieces = first, last = find(p.breaks, jnp.stack([low, high]))
    same, after = first == last, jnp.minimum(first + 1, last)
    starts = jnp.stack([low, jnp.where(same, high, take(p.breaks, last))])
    stops = jnp.stack([jnp.where(same, high, take(p.breaks, after)), high])
    coarse, rest, lost = (take(s, last) - take(s, after) for s in sums)
    out = coarse + (rest + _in_piece(p, pieces, starts, stops).sum(0))
    return [jnp.where(swap[..., None], -part, part) for part in (out, lost)]


def times(a: Array, b: Array) -> Array:
    """a · b, where 0 · ∞ is 0."""
    return jnp.where((b == 0) & jnp.isinf(a), 0, a) * jnp.where((a == 0) & jnp.isinf(b), 0, b)


def _beyond(p: Pieces, is_complex: bool, a: Array, b: Array, out: Array) -> Array:
    """`out`, plus the integrals over the parts of a … b that lie outside the nodes."""
    masks, own = (p.outside.masks(a, p.breaks), p.outside.masks(b, p.breaks)), []
    for i, (side, at_a, at_b) in enumerate(zip(p.outside.sides, *masks, strict=True)):
        end, level, some = p.breaks[-i], p.y[-i], at_a | at_b
        u, v = jnp.where(at_a, a, end), jnp.where(at_b, b, end)
        empty = jnp.isinf(u) & (u == v)
        u, v = jnp.where(empty, end, u), jnp.where(empty, end, v)
        if side.kind == "nan":
            undefined = (u + v) * nan_unless(~some, a.dtype)
            out = jnp.where(some[..., None], undefined[..., None], out)
        elif side.kind == "rational":
            own.append((some, jnp.full(u.shape, bool(i)), u, v))
        else:  # the extension is a line, whose mean is its value half way
            if side.kind == "fill":
                real = real_parts(is_complex, len(level))
                level = jnp.asarray(np.where(real, side.value, 0), a.dtype)
            elif side.kind == "linear":
                slope = jnp.where(some[..., None], within_ends(p)(end, range(1, 2))[0], 0)
                level = level + times(slope, ((u - end) / 2 + (v - end) / 2)[..., None])
            out += times(jnp.where(some[..., None], level, 0), (v - u)[..., None])
    if p.beyond:  # both sides in one call, so that it is compiled once
        some, *limits = (jnp.stack(both, -1).ravel() for both in zip(*own, strict=True))
        nothing = [jnp.zeros((*some.shape, out.shape[-1]), out.dtype)]
        (parts,) = patched(nothing, some, partial(p.beyond.integral, p), *limits)
        out += parts.reshape(*a.shape, len(own), out.shape[-1]).sum(-2)
    return out


def _inside(p: Pieces, t: Array) -> Array:
    """A limit, moved within the nodes. One that only rounds to an end keeps its derivative."""
    return clip(snapped(t, p.breaks, p.outside), p.breaks)


def _turns(p: Pieces, period: float, t: Array) -> tuple[Array, Array]:
    """The number of whole periods up to t, and the rest of t."""
    rest = wrap(jnp.where(jnp.isinf(t), p.breaks[0], t), p.breaks[0], period)
    return jnp.round(lax.stop_gradient(t - rest) / period)[..., None], rest


def between(is_complex: bool, a: Array, b: Array, p: Pieces, sums: list[Array]) -> list[Array]:
    """The integral from a to b, given the `running_sums`."""
    if p.period is not None:
        (first, a), (last, b) = _turns(p, p.period, a), _turns(p, p.period, b)
        (out, lost), turns = _within(p, sums, a, b), last - first
        out, lost = out + turns * (sums[0][-1] + sums[1][-1]), lost + times(turns, sums[2][-1])
    else:
        out, lost = _within(p, sums, _inside(p, a), _inside(p, b))
        out = _beyond(p, is_complex, a, b, out)
    return [out * nan_unless(lost == 0, out.dtype)]


def running(p: Pieces, means: Array, starts: Array) -> Curve:
    """The integral from the smallest node, for use up to the ends."""
    dtype = p.series.dtype
    return as_curve(Pieces(p.breaks, p.uneven, means.astype(dtype), p.y, starts.astype(dtype)))


def up_to(is_complex: bool, t: Array, p: Pieces, means: Array, starts: Array) -> list[Array]:
    """The same at any t."""
    curve = running(p, means, starts)
    if p.period is not None:
        turns, t = _turns(p, p.period, t)
        whole = jnp.where(turns == 0, 0, curve(p.breaks[-1], range(1))[0])
        return [curve(t, range(1))[0] + turns * whole]
    start = jnp.broadcast_to(p.breaks[0], t.shape)
    return [_beyond(p, is_complex, start, t, curve(_inside(p, t), range(1))[0])]


def quantile(v: Array, p: Pieces, x: Array, means: Array, starts: Array) -> Array:
    """The t up to which the integral is v; NaN beyond its range, or if y changes sign."""
    curve, y = running(p, means, starts), lax.stop_gradient(p.y[:, 0])
    sign = jnp.sign(y.sum())
    # Where the integrand all but vanishes, rounding may turn the integral back.
    heights = sign * lax.stop_gradient(curve(x, range(1))[0][:, 0])
    if p.traits.monotone:  # nor may it make the integral grow between two zeros
        heights = heights.at[1:].set(jnp.where((y[1:] == 0) & (y[:-1] == 0), 0, heights[1:]))
    one_sign, outside = (y * sign >= 0).all() & (sign != 0), Outside(narrow=p.outside.narrow)
    t = invert(curve, v, x, sign * lax.cummax(heights), outside, p.traits, summed=True)
    return t * nan_unless(one_sign, t.dtype)
