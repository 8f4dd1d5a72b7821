"""Gradients of many values in y, the nodes and their weights, in one pass over the queries.

With u_j = t − x_j, r is the root of Σ w_j (y_j − r)/u_j. So its differential is that of this
sum at fixed r, over the denominator Σ w_j/u_j. Taking y_j − r as (y_j − y_k) − (r − y_k) keeps
its digits at the nearest node k too, so that no term needs a special case.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._formula.quotient import end_factors
from jaxfh._formula.weights import Line
from jaxfh._jax.arrays import add, power_of_two, take
from jaxfh._kernels.rational.forward import two_sums
from jaxfh._kernels.rational.fractions import Fraction, Style, over_queries
from jaxfh._kernels.rational.runs import (
    Part,
    Queries,
    end_distances,
    parts,
    place,
    place_for_squares,
)
from jaxfh._kernels.workarounds import materialise, materialise_pair


class _Points(NamedTuple):
    """Queries, whose channels are summed with the cotangent as their weights."""

    anchor: Array
    offset: Array
    cotangent: Sequence[Array] = ()
    nearest: Sequence[Array] = ()  # y_k
    rise: Array | None = None  # r − y_k, once it is known

    def distance(self, x: Array) -> Array:
        """u_j."""
        return (self.anchor - x) + self.offset

    def residual(self, y: Sequence[Array]) -> Array:
        """y_j − r; without a rise, y_j − y_k."""
        above = add([c * (a - b) for c, a, b in zip(self.cotangent, y, self.nearest, strict=True)])
        return above if self.rise is None else above - self.rise


def _in_pairs(columns: Sequence[Array], axis: int) -> list[Array]:
    """Columns as two numerators: the even and the odd ones on a new axis."""
    padded = [*columns, *columns[: len(columns) % 2]]
    halves = [padded[0::2], padded[1::2]] if len(columns) > 1 else [columns]
    return [jnp.stack(half, axis) for half in halves]


def _from_pairs(halves: Sequence[Array], count: int, axis: int) -> Array:
    """The inverse of `_in_pairs`, with the columns last."""
    columns = [lax.index_in_dim(halves[c % 2], c // 2, axis, False) for c in range(count)]
    return jnp.stack(columns, -1)


def gradients(
    w: Line,
    y: Array,
    cotangent: Array,
    wrt: frozenset[str],
    style: Style,
    t: Array,
    shift: Array | None = None,
    reciprocal: Array | None = None,
) -> dict[str, Array]:
    """The gradients of Σ cotangent · r(t), by the names of the leaves."""
    in_nodes = wrt != {"y"}
    q = (place_for_squares if in_nodes else place)(w, t, shift, style)
    scale = power_of_two(jnp.abs(cotangent).max(0))  # merged fractions need numerators near 1
    columns = list(jnp.unstack(cotangent / scale, axis=-1))
    points, out = _Points(q.anchor, q.offset), {}
    if in_nodes:
        y_scale = power_of_two(jnp.abs(y).max(0))
        size = power_of_two((y_scale * scale).max())
        mixed = [c * (y_scale[i] * scale[i] / size) for i, c in enumerate(columns)]
        values = list(jnp.unstack(y / y_scale, axis=1))
        full = points._replace(cotangent=mixed, nearest=[take(a, q.nearest) for a in values])
        (above,), (below,) = two_sums(
            q, w, lambda a, _, *y: [a * full.residual(y), a], values, style
        )
        halves = [above / below, q.offset / below]
        rise, reciprocal = materialise_pair(halves) if style is Style.UNROLLED else halves
        found = _in_nodes(q, w, full._replace(rise=rise), reciprocal, jnp.stack(values), style)
        out = {name: gradient * size for name, gradient in found.items()}
    elif reciprocal is None:
        reciprocal = q.offset / two_sums(q, w, lambda a, _: [a, a], [], style)[0][0]
        reciprocal = materialise_pair([reciprocal])[0] if style is Style.UNROLLED else reciprocal
    if "y" in wrt:
        if (
            in_nodes and style is Style.UNROLLED
        ):  # or XLA would store every term that the two have in common
            q = q._replace(x=materialise(q.x))
        out["y"] = _in_values(q, w, points, [c * reciprocal for c in columns], style) * scale
    return out


def _outer_factors(q: Queries, w: Line) -> tuple[list[Array], Any, list[Array]]:
    """z for each end, the interior's clearing factor, and that of each end's nodes."""
    zs = end_distances(w, q.x, q.anchor, q.offset)
    alpha, beta = (end_factors(z, len(w.zeta))[0] for z in zs)
    return zs, alpha * beta if len(w.zeta) else 1, [beta, alpha]


def _both_ends(ends: Sequence[Part], *rows: Array) -> list[Array]:
    """The ends' tables and entries of `rows`, each as (rank, end, 1, 1, node, 1)."""
    stacks = [[jnp.stack(end.table) for end in ends]]
    stacks += [[a[:, end.nodes] for end in ends] for a in rows]
    return [jnp.stack(both, 1)[:, :, None, None, :, None] for both in stacks]


def _in_values(q: Queries, w: Line, points: _Points, weights: list[Array], style: Style) -> Array:
    """The sums over queries of weight · w_j/u_j, for each channel's weights."""
    (e, d), channels, runs = w.zeta.shape, len(weights), parts(w)
    zs, common, outer = _outer_factors(q, w)
    out = jnp.zeros((len(q.x), channels), q.x.dtype)
    if runs[0].end is None:
        interior, *runs = runs
        x = q.x[interior.nodes, None]
        (halves,) = over_queries(
            lambda points, halves: [(halves, points.distance(x))],
            lambda points, weights: [points, _in_pairs(weights, 0)],
            points,
            [weight * common for weight in weights],
            style=style,
            width=len(x) * -(-channels // 2),
            rank=1,
            power=1,
        )
        out = out.at[interior.nodes].add(
            _from_pairs(halves, channels, 0) * interior.table[0][:, None]
        )
    if runs:
        table, (x,) = _both_ends(runs, q.x[None])

        def expand(queries: tuple[_Points, Any, Any], weights: list[Array]) -> list[Any]:
            points, z, other = queries
            factors = [(f * jnp.stack(other))[:, None] for f in end_factors(jnp.stack(z), e)]
            return [points, factors, _in_pairs(weights, 0)]

        def fractions(points: _Points, factors: list[Array], halves: list[Array]) -> list[Fraction]:
            weight = add([f * row for f, row in zip(factors, table, strict=True)])
            return [([weight * half for half in halves], points.distance(x))]

        sizes = {"width": d * channels, "rank": e + 1, "power": 1}
        (halves,) = over_queries(
            fractions, expand, (points, zs, outer), weights, style=style, **sizes
        )
        for part, sums in zip(runs, _from_pairs(halves, channels, 1), strict=True):
            out = out.at[part.nodes].add(sums)
    return out


def _in_nodes(
    q: Queries, w: Line, points: _Points, weight: Array, y: Array, style: Style
) -> dict[str, Array]:
    """The gradients in the leaves of the weights, for y of shape (channels, n+1)."""
    (e, d), runs = w.zeta.shape, parts(w)
    zs, common, outer = _outer_factors(q, w)
    by_x, by_xi = jnp.zeros_like(q.x), jnp.zeros_like(q.x)
    by_end = [jnp.zeros_like(w.zeta)] * 2
    if runs[0].end is None:
        interior, *runs = runs
        first, second = _interior_sums(points, weight * common, q.x, y, interior, style)
        by_x = by_x.at[interior.nodes].add(second * interior.table[0])
        by_xi = by_xi.at[interior.nodes].add(first)
    if runs:
        sums = _end_sums(points, [weight * a for a in outer], zs, q.x, y, runs, style)
        p, own = jnp.arange(e + 1, dtype=y.dtype), jnp.arange(d) >= 2 * d - len(q.x)
        for side, (part, first, second) in enumerate(zip(runs, *sums, strict=True)):
            # z^−p has the derivative p z^−(p+1)/unit in its end node.
            moved = (p * jnp.stack(part.table, 1) * first[:, 1:]).sum() / (
                w.units[side] * w.per_unit
            )
            by_x = by_x.at[part.nodes].add(second).at[-side].add(moved)
            by_xi = by_xi.at[part.nodes].add(jnp.where(own | (side == 0), first[:, 0], 0))
            by_end[side] = first[:, 1:-1].T
    return {"w.x": by_x * w.per_unit, "w.zeta": by_end[0], "w.xi": by_xi, "w.eta": by_end[1]}


def _over_u_and_square(numerator: Array, u: Array) -> Fraction:
    """numerator/u and numerator/u². In float32 the square could leave the range."""
    if u.dtype == jnp.float32:
        return [numerator, numerator / u], u
    return [numerator * u, numerator], u * u


def _interior_sums(
    points: _Points, weight: Array, x: Array, y: Array, part: Part, style: Style
) -> list[Array]:
    """The sums over queries of weight · (y_j − r), over u_j and over u_j²."""
    x, y = x[part.nodes, None], y[:, part.nodes, None]

    def fractions(points: _Points, weights: list[Array]) -> list[Fraction]:
        u, residual = points.distance(x), points.residual(list(y)) * weights[0]
        return [_over_u_and_square(residual, u)]

    sizes = {"width": len(x), "rank": len(y), "power": 2}
    return over_queries(fractions, lambda *a: a, points, [weight], style=style, **sizes)[0]


def _end_sums(
    points: _Points,
    weights: list[Array],
    zs: list[Array],
    x: Array,
    y: Array,
    ends: list[Part],
    style: Style,
) -> list[Array]:
    """The sums over queries of weight · (y_j − r), times z^−p/u_j and times w_j/u_j².

    Both ends lie on a first axis, and p = 0 … e + 1 on a last one.
    """
    table, (x,), y = _both_ends(ends, x[None], y)
    rank = len(table)

    def expand(queries: tuple[_Points, list[Array]], weights: list[Array]) -> list[Any]:
        z, weight = jnp.stack(queries[1]), jnp.stack(weights)
        factors = [f * weight for f in end_factors(z, rank - 1)]
        return [queries[0], _in_pairs([*factors, factors[-1] / z], 1)]

    def fractions(points: _Points, halves: list[Array]) -> list[Fraction]:
        u, residual = points.distance(x), points.residual(list(y))
        weight = add([halves[p % 2][:, p // 2, None] * table[p] for p in range(rank)])
        (_, above), below = _over_u_and_square(residual * weight, u)
        return [([residual * half for half in halves], u), ([above], below)]

    sizes = {"width": x.shape[-2], "rank": rank, "power": 2}
    halves, (second,) = over_queries(fractions, expand, (points, zs), weights, style=style, **sizes)
    return [_from_pairs(halves, rank + 1, 1), second[:, 0]]
