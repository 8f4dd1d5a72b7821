"""The gradient of values in the nodes and their weights, as one kernel for a CPU.

With u_j = t − x_j, r is the root of Σ w_j (y_j − r)/u_j. So its differential is that of this
sum at fixed r, over the denominator Σ w_j/u_j. Taking y_j − r as (y_j − y_k) − (r − y_k) keeps
its digits at the nearest node k too, so that no term needs a special case.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._arrays import add, power_of_two, take
from jaxfh._loops import QUERY_TILE, Tiling, materialise, scan
from jaxfh._parts import Part, parts
from jaxfh._placement import Queries, place
from jaxfh._sums import End, Fraction, from_pairs, in_pairs, over_nodes, over_queries
from jaxfh._weights import Weights, floats


class _Points(NamedTuple):
    """Queries, whose channels are summed with the cotangent as their weights."""

    anchor: Array
    offset: Array
    cotangent: Sequence[Array]
    nearest: Sequence[Array]  # y_k
    rise: Array | None = None  # r − y_k, once it is known

    def against(self, x: Array, y: Sequence[Array]) -> tuple[Array, Array]:
        """u_j and y_j − r; without a rise, u_j and y_j − y_k."""
        above = add([c * (a - b) for c, a, b in zip(self.cotangent, y, self.nearest, strict=True)])
        return (self.anchor - x) + self.offset, above if self.rise is None else above - self.rise


def node_gradient(t: Array, w: Weights, y: Array, cotangent: Array) -> list[Array]:
    """The gradients of Σ cotangent · r(t) in `floats(w)`, for t of shape (m,)."""
    # Merged fractions need y and the cotangent near 1.
    y_scale = power_of_two(jnp.abs(y).max(0))[None]
    y, cotangent = y / y_scale, cotangent * y_scale
    scale = power_of_two(jnp.abs(cotangent).max())

    def add_tile(sums: list[Array], tile: list[Array]) -> tuple[list[Array], None]:
        t, cotangent = (a[0] for a in tile)
        shares = _gradient(t, w, y, jnp.unstack(cotangent / scale, axis=-1))
        return [a + b for a, b in zip(sums, shares, strict=True)], None

    tiling = Tiling.plan(t.shape, QUERY_TILE // y.shape[1], devices=1)
    zeros = [jnp.zeros_like(a) for a in floats(w)]
    sums, _ = scan(add_tile, zeros, [tiling.split(t), tiling.split(cotangent, "constant")])
    return [a * scale for a in sums]


def _gradient(t: Array, w: Weights, y: Array, cotangent: Sequence[Array]) -> list[Array]:
    q = _off_the_nodes(place(t, w.x))
    runs = parts(q, w, 0)
    points = _Points(q.anchor, q.offset, cotangent, [take(column, q.nearest) for column in y.T])
    shares = [_forward_sums(points, q.x, y, part) for part in runs]
    numerator, denominator = (add(side) for side in zip(*shares, strict=True))
    packed = materialise(lax.complex(numerator / denominator, 1 / denominator))
    points, reciprocal = points._replace(rise=packed.real), packed.imag

    by_x, by_h, by_table = jnp.zeros_like(q.x), jnp.zeros_like(w.h), []
    if runs[0].per_h is None:
        interior, *runs = runs
        first, second = _interior_sums(points, reciprocal, q.x, y, interior)
        by_x = by_x.at[interior.nodes].add(second * interior.table[:, 0])
        by_table.append(first[:, None])
    if runs:
        p = jnp.arange(w.e + 1, dtype=y.dtype)[None]
        sums = _end_sums(points, reciprocal, q.x, y, runs)
        for part, end, first, second in zip(runs, (0, -1), *sums, strict=True):
            # z^−p has the derivative p z^−p/h in h, and p z^−(p+1)/h in its end node.
            by_h += (p * part.table * first[:, :-1]).sum() / w.h
            by_end = (p * part.table * first[:, 1:]).sum() * part.per_h
            by_x = by_x.at[part.nodes].add(second).at[end].add(by_end)
            by_table.append(first[:, :-1])

    def tables(zeta: Array, xi: Array, eta: Array) -> list[Array]:
        return [part.table for part in parts(q, replace(w, zeta=zeta, xi=xi, eta=eta), 0)]

    return [by_x * q.per_unit, by_h, *jax.vjp(tables, w.zeta, w.xi, w.eta)[1](by_table)]


def _off_the_nodes(q: Queries) -> Queries:
    """Queries at least a rounding error from the nodes, so that u⁸ stays in range."""
    least = jnp.diff(q.x).min(initial=1) * float(jnp.finfo(q.x.dtype).eps)
    offset = jnp.where(jnp.abs(q.offset) < least, least, q.offset)
    return q._replace(t=q.anchor, shift=offset, offset=offset)


def _times_outer(part: Part, array: Array) -> Array:
    return array if part.outer is None else array * part.outer[0][..., 0]


def _forward_sums(points: _Points, x: Array, y: Array, part: Part) -> list[Array]:
    """One part's share of Σ_j w_j (y_j − y_k)/u_j and of the denominator."""
    e, channels = part.table.shape[1] - 1, y.shape[1]

    def fractions(x: Array, table: Array, y: Array) -> list[Fraction]:
        factors: list[Any] = End(e).factors(part.inner[0][..., 0]) if e else [1]
        out = []
        for j in range(len(x)):
            u, above = points.against(x[j], [y[j, c] for c in range(channels)])
            weight = add([f * table[j, p] for p, f in enumerate(factors)])
            out.append(([weight * above, weight], u))
        return out

    rows, zeros = (x[part.nodes], part.table, y[part.nodes]), [jnp.zeros_like(points.offset)] * 2
    sums = over_nodes(fractions, *rows, zeros=zeros, rank=e + channels, power=0, lazy=e > 0)
    return [_times_outer(part, s) for s in sums]


def _interior_sums(points: _Points, weight: Array, x: Array, y: Array, part: Part) -> list[Array]:
    """The sums over queries of weight · (y_j − r), over u_j and over u_j²."""
    x, y = x[part.nodes, None], y[part.nodes].T[..., None]

    def fractions(points: _Points, weights: list[Array]) -> list[Fraction]:
        u, residual = points.against(x, list(y))
        residual *= weights[0]
        return [([residual * u, residual], u * u)]

    sizes = {"width": len(x), "rank": len(y), "power": 2, "devices": 1}
    return over_queries(fractions, lambda *a: a, points, [_times_outer(part, weight)], **sizes)[0]


def _end_sums(points: _Points, weight: Array, x: Array, y: Array, ends: list[Part]) -> list[Array]:
    """The sums over queries of weight · (y_j − r), times z^−p/u_j and times w_j/u_j².

    Both ends lie on a first axis, and p = 0 … e + 1 on a last one.
    """
    d, rank = ends[0].table.shape
    x, y, table = (
        jnp.stack(both).reshape(2, 1, 1, 1, d, 1, -1)  # the ends, pairs of p, and queries' axes
        for both in zip(*((x[end.nodes], y[end.nodes], end.table) for end in ends), strict=True)
    )

    def expand(queries: tuple[_Points, list[Array]], weights: list[Array]) -> list[Any]:
        z, weight = jnp.stack(queries[1]), jnp.stack(weights)
        factors = [f * weight for f in End(rank - 1).factors(z)]
        return [queries[0], in_pairs([*factors, factors[-1] / z], 1)]

    def fractions(points: _Points, halves: list[Array]) -> list[Fraction]:
        u, residual = points.against(x[..., 0], jnp.unstack(y, axis=-1))
        factors = from_pairs(halves, rank + 1, 1)[:-1]
        weight = add([f[:, None] * table[..., p] for p, f in enumerate(factors)])
        return [([residual * half for half in halves], u), ([residual * weight], u * u)]

    queries = points, [end.inner[0][..., 0] for end in ends]
    weights = [_times_outer(end, weight) for end in ends]
    sizes = {"width": d, "rank": rank, "power": 2, "devices": 1}
    halves, (second,) = over_queries(fractions, expand, queries, weights, **sizes)
    return [jnp.stack(from_pairs(halves, rank + 1, 1), -1), second[:, 0]]
