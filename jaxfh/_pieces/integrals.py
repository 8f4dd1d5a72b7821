"""Integrals from the arrays of a table, for real columns of y.

No result is the difference of two much larger numbers: the stretches below, within and above
the nodes are integrated apart, and sums of whole pieces carry twice the digits.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._api import methods
from jaxfh._axes import periodic, search
from jaxfh._curves.curve import Curve
from jaxfh._curves.extrapolation import Outside, clip, real_columns, snapped
from jaxfh._engine.arrays import dot, nan_unless, power_of_two, take
from jaxfh._engine.fallback import patched
from jaxfh._engine.primitive import as_primitive
from jaxfh._pieces import chebyshev
from jaxfh._pieces.queries import Joined, from_pieces
from jaxfh._pieces.series import Pieces, as_curve
from jaxfh._rational.weights import Paper, from_paper

_QUADRATURE_POINTS = 64

# Of a table: its pieces, the weights if its method is the rational one, and the sorted y.
Arrays = tuple[Pieces, Paper | None, Array]


class Rules(NamedTuple):
    """What is static about an integral."""

    outside: Outside
    period: float | None
    is_complex: bool
    narrow: bool  # whether the pieces were stored in float32


def within_ends(p: Pieces, w: Paper | None, y: Array, rules: Rules) -> Curve:
    """The curve of a table, for use up to its ends."""
    if w is None:
        return from_pieces(Joined(p, y), False, (True, True), rules.narrow)
    return as_curve(p)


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


def running_sums(p: Pieces) -> tuple[Array, list[Array]]:
    """The series of the running mean within each piece, and the `_two_words` of their areas."""
    means = chebyshev.running_mean(p.series)
    areas = means.sum(1) * jnp.diff(p.breaks)[:, None]
    return means, as_primitive(_two_words, linear=("areas",), areas=areas)


def starts_of(sums: list[Array]) -> list[Array]:
    """The integral up to each piece, from the `_two_words`."""
    coarse, rest, lost = sums
    return [((coarse + rest) * nan_unless(lost == 0, rest.dtype))[:-1]]


def _in_piece(p: Pieces, means: Array, piece: Array, a: Array, b: Array) -> Array:
    """With F(t) = (t − left) M(t), the integral is (b − a) (M(b) + (a − left) M[a, b])."""
    left, stretch = chebyshev.extent(p.breaks, piece)
    start, end = (((t - left) * stretch)[..., None] for t in (a, b))
    mean, slope = chebyshev.clenshaw(jnp.moveaxis(take(means, piece), -2, 0), [end - 1, start - 1])
    return (b - a)[..., None] * (mean + start * slope)


def _within(p: Pieces, means: Array, sums: list[Array], a: Array, b: Array) -> list[Array]:
    """The integral between two points within the nodes, and the count of areas that it lacks."""
    swap = a > b
    low, high = jnp.where(swap, b, a), jnp.where(swap, a, b)
    find = partial(search.interval, uneven=p.uneven) if a.ndim else search.multisect
    pieces = first, last = find(p.breaks, jnp.stack([low, high]))
    same, after = first == last, jnp.minimum(first + 1, last)
    starts = jnp.stack([low, jnp.where(same, high, take(p.breaks, last))])
    stops = jnp.stack([jnp.where(same, high, take(p.breaks, after)), high])
    coarse, rest, lost = (take(s, last) - take(s, after) for s in sums)
    out = coarse + (rest + _in_piece(p, means, pieces, starts, stops).sum(0))
    return [jnp.where(swap[..., None], -part, part) for part in (out, lost)]


def _times(a: Array, b: Array) -> Array:
    """a · b, where 0 · ∞ is 0."""
    return jnp.where((b == 0) & jnp.isinf(a), 0, a) * jnp.where((a == 0) & jnp.isinf(b), 0, b)


def _rational(p: Pieces, w: Paper, y: Array, above: Array, u: Array, v: Array) -> list[Array]:
    """The integral of r between two points that are both below the nodes, or both `above`.

    It is Gauss–Legendre in log(1 + distance/gap). To infinity it diverges if r is heading away
    from 0 as far out as it can be trusted; if not, nothing is known.
    """
    line, end = from_paper(w), jnp.where(above, p.breaks[-1], p.breaks[0])
    gap = -jnp.where(above, line.units[1], line.units[0])
    endless = jnp.isinf(v).astype(u.dtype) - jnp.isinf(u).astype(u.dtype)
    u, v = (jnp.where(endless != 0, end, t) for t in (u, v))
    origin = gap + (u - end)
    reach = jnp.log1p((v - u) / origin)[..., None]
    abscissae, weights = np.array(np.polynomial.legendre.leggauss(_QUADRATURE_POINTS), u.dtype)
    grown = jnp.expm1(reach * (abscissae + 1) / 2)
    steps = np.array([[0, 1 / 16]], u.dtype) + (8 if u.dtype == np.float64 else 2)
    points = u[:, None] + origin[:, None] * grown, end[:, None] + gap[:, None] * steps
    (values,) = methods.interpolant(line, y, plain_only=True)(jnp.concatenate(points, 1), range(1))
    widths = origin[:, None] * reach * weights / 2 * (1 + grown)
    out = dot(widths[:, None], values[:, :-2])[:, 0]

    value, farther, gap = lax.stop_gradient((values[:, -2], values[:, -1], gap[:, None]))
    limit = _times(jnp.sign(value) * jnp.sign(gap), jnp.full_like(value, jnp.inf))
    known = jnp.sign(value) * jnp.sign(farther - value) >= 0
    known |= endless[:, None] == 0
    limit = _times(endless[:, None], limit) * nan_unless(known, u.dtype)
    return [(out + limit) * nan_unless(jnp.isfinite(p.series[0, 0]), u.dtype)]


def _beyond(
    p: Pieces, w: Paper | None, y: Array, rules: Rules, a: Array, b: Array, out: Array
) -> Array:
    """`out`, plus the integrals over the parts of a … b that lie outside the nodes."""
    masks, rational = (rules.outside.masks(a, p.breaks), rules.outside.masks(b, p.breaks)), []
    for side, (rule, at_a, at_b) in enumerate(zip(rules.outside.sides, *masks, strict=True)):
        end, level, some = p.breaks[-side], y[-side], at_a | at_b
        u, v = jnp.where(at_a, a, end), jnp.where(at_b, b, end)
        empty = jnp.isinf(u) & (u == v)
        u, v = jnp.where(empty, end, u), jnp.where(empty, end, v)
        if rule.kind == "nan":
            undefined = (u + v) * nan_unless(~some, a.dtype)
            out = jnp.where(some[..., None], undefined[..., None], out)
        elif rule.kind == "rational":
            rational.append((some, jnp.full(u.shape, bool(side)), u, v))
        else:  # the extension is a line, whose mean is its value half way
            if rule.kind == "fill":
                real = real_columns(rules.is_complex, len(level))
                level = jnp.asarray(np.where(real, rule.value, 0), a.dtype)
            elif rule.kind == "linear":
                (slope,) = within_ends(p, w, y, rules)(end, range(1, 2))
                slope = jnp.where(some[..., None], slope, 0)
                level = level + _times(slope, ((u - end) / 2 + (v - end) / 2)[..., None])
            out += _times(jnp.where(some[..., None], level, 0), (v - u)[..., None])
    if rational and w is not None:  # both sides in one call, so that it is compiled once
        some, *limits = (jnp.stack(both, -1).ravel() for both in zip(*rational, strict=True))
        nothing = [jnp.zeros((*some.shape, out.shape[-1]), out.dtype)]
        (parts,) = patched(nothing, some, partial(_rational, p, w, y), *limits)
        out += parts.reshape(*a.shape, len(rational), out.shape[-1]).sum(-2)
    return out


def _inside(p: Pieces, rules: Rules, t: Array) -> Array:
    """A limit, moved within the nodes. One that only rounds to an end keeps its derivative."""
    return clip(snapped(t, p.breaks, rules.outside), p.breaks)


def _turns(p: Pieces, period: float, t: Array) -> tuple[Array, Array]:
    """The number of whole periods up to t, and the rest of t."""
    rest = periodic.wrap(jnp.where(jnp.isinf(t), p.breaks[0], t), p.breaks[0], period)
    return jnp.round(lax.stop_gradient(t - rest) / period)[..., None], rest


def between(
    rules: Rules, a: Array, b: Array, table: Arrays, means: Array, sums: list[Array]
) -> list[Array]:
    """The integral from a to b, given the `running_sums`."""
    p = table[0]
    if rules.period is not None:
        (first, a), (last, b) = _turns(p, rules.period, a), _turns(p, rules.period, b)
        (out, lost), turns = _within(p, means, sums, a, b), last - first
        out, lost = out + turns * (sums[0][-1] + sums[1][-1]), lost + _times(turns, sums[2][-1])
    else:
        out, lost = _within(p, means, sums, _inside(p, rules, a), _inside(p, rules, b))
        out = _beyond(*table, rules, a, b, out)
    return [out * nan_unless(lost == 0, out.dtype)]


def up_to(rules: Rules, t: Array, table: Arrays, means: Array, starts: Array) -> list[Array]:
    """The integral from the smallest node to t."""
    p = table[0]
    curve = as_curve(p._replace(series=means, starts=starts))
    if rules.period is not None:
        turns, t = _turns(p, rules.period, t)
        whole = jnp.where(turns == 0, 0, curve(p.breaks[-1], range(1))[0])
        return [curve(t, range(1))[0] + turns * whole]
    start = jnp.broadcast_to(p.breaks[0], t.shape)
    return [_beyond(*table, rules, start, t, curve(_inside(p, rules, t), range(1))[0])]
