"""Gradients of many values in y, the nodes and their weights, as sums over the queries.

With u_j = t − x_j, r is the root of Σ w_j (y_j − r)/u_j. So its differential is that of this
sum at fixed r, over the denominator Q = Σ w_j/u_j:

    ∂r/∂y_j = w_j/(u_j Q),    ∂r/∂w_j = (y_j − r)/(u_j Q),    ∂r/∂x_j = w_j (y_j − r)/(u_j² Q).

Taking y_j − r as (y_j − y_k) − (r − y_k) keeps its digits at the nearest node k too, so that no
term needs a special case. Benchmark: gradients.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._curves.extrapolation import ENDS
from jaxfh._engine.arrays import PyTree, ceil_div, combination, power_of_two, take
from jaxfh._engine.operation import Named, Names
from jaxfh._rational.kernels import zones
from jaxfh._rational.kernels.fractions import Fraction, Hints, Style, over_queries
from jaxfh._rational.kernels.zones import Anchored, Zone, end_distances, overlap, two_sums, zones_of
from jaxfh._rational.quotient import end_factors
from jaxfh._rational.weights import OnLine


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
        rises = [y_j - y_k for y_j, y_k in zip(y, self.nearest, strict=True)]
        above = combination(self.cotangent, rises)
        return above if self.rise is None else above - self.rise


class _Ends(NamedTuple):
    """For each zone of a group, what its weight functions take from the queries."""

    zs: list[Array]  # z at its own end; none for the interior
    clearing: list[Array]  # the factor by which the poles of the other ends were cleared

    def factors(self, rank: int) -> list[Array]:
        """That of each row of the weights, of shape (zone, queries)."""
        own = end_factors(jnp.stack(self.zs), rank - 1) if self.zs else [1]
        return [factor * jnp.stack(self.clearing) for factor in own]


def _entries(rows: list[Array]) -> list[Array]:
    """Each zone's rows of entries, shaped for `over_queries`: (zone, 1, 1, node, 1) each."""
    return list(jnp.stack(rows, 1)[:, :, None, None, :, None])


class _Group:
    """Zones of equal length on a first axis, to be summed together: the interior, or both ends."""

    def __init__(self, q: Anchored, w: OnLine, zones: list[Zone]) -> None:
        self.zones = zones
        self.rank = len(zones[0].rows)
        (self.x,) = _entries([q.x[None, zone.nodes] for zone in zones])
        self.rows = _entries([jnp.stack(zone.rows) for zone in zones])
        zs = end_distances(w, q)
        lower, upper = (end_factors(z, len(w.zeta))[0] for z in zs)
        if self.rank > 1:
            self.ends = _Ends(zs=zs, clearing=[upper, lower])
        else:
            self.ends = _Ends(zs=[], clearing=[lower * upper])


def _groups(q: Anchored, w: OnLine) -> list[_Group]:
    every = zones_of(w)
    interior = [zone for zone in every if zone.end is None]
    ends = [zone for zone in every if zone.end is not None]
    return [_Group(q, w, own) for own in (interior, ends) if own]


def _in_pairs(columns: Sequence[Array]) -> list[Array]:
    """Columns as two numerators: the even and the odd ones, on a new axis before the last."""
    padded = [*columns, *columns[: len(columns) % 2]]
    halves = [padded[0::2], padded[1::2]] if len(columns) > 1 else [columns]
    return [jnp.stack(half, -2) for half in halves]


def _from_pairs(halves: Sequence[Array], count: int) -> Array:
    """The inverse of `_in_pairs`, with the columns last."""
    columns = [lax.index_in_dim(halves[c % 2], c // 2, 1, keepdims=False) for c in range(count)]
    return jnp.stack(columns, -1)


def _y_sums(group: _Group, points: _Points, weights: list[Array], style: Style) -> Array:
    """The sums of weight · w_j/u_j for each channel's weights, of shape (zone, node, channel)."""

    def prepare(queries: tuple[_Points, _Ends], weights: list[Array]) -> list[PyTree]:
        points, ends = queries
        factors = [factor[:, None] for factor in ends.factors(group.rank)]
        if group.rank == 1:  # w_j is a common factor times ξ_j, which waits until the end
            return [points, [], [factors[0] * half for half in _in_pairs(weights)]]
        return [points, factors, _in_pairs(weights)]

    def fractions(points: _Points, factors: list[Array], halves: list[Array]) -> list[Fraction]:
        if factors:
            w_j = combination(factors, group.rows)
            halves = [w_j * half for half in halves]
        return [(halves, points.distance(group.x))]

    hints = Hints(style, rank=group.rank, width=group.x.size * ceil_div(len(weights), 2))
    (halves,) = over_queries(fractions, prepare, (points, group.ends), weights, hints)
    sums = _from_pairs(halves, len(weights))
    return sums if group.rank > 1 else sums * group.zones[0].rows[0][:, None]


def _node_sums(
    group: _Group, points: _Points, weight: Array, y: Array, style: Style
) -> tuple[Array, Array]:
    """The sums of weight · (y_j − r) times z^−p/u_j, with p on a last axis, and times w_j/u_j².

    At an end p runs up to e + 1. In the interior it is 0, and w_j is left out.
    """
    values = _entries([y[:, zone.nodes] for zone in group.zones])
    rank = group.rank

    def prepare(queries: tuple[_Points, _Ends], weights: list[Array]) -> list[PyTree]:
        points, ends = queries
        factors = [factor * weights[0] for factor in ends.factors(rank)]
        if ends.zs:
            factors.append(factors[-1] / jnp.stack(ends.zs))
        return [points, _in_pairs(factors)]

    def fractions(points: _Points, halves: list[Array]) -> list[Fraction]:
        u = points.distance(group.x)
        residual = points.residual(values)
        if rank == 1:
            top = residual * halves[0]
        else:
            factors = [halves[p % 2][:, p // 2, None] for p in range(rank)]
            top = residual * combination(factors, group.rows)
        # top/u and top/u² over one denominator. In float32 the square could leave the range.
        both, bottom = ([top, top / u], u) if u.dtype == jnp.float32 else ([top * u, top], u * u)
        if rank == 1:
            return [(both, bottom)]
        return [([residual * half for half in halves], u), (both[1:], bottom)]

    hints = Hints(style, rank=max(rank, len(y)), power=2, width=group.x.shape[-2])
    sums = over_queries(fractions, prepare, (points, group.ends), [weight], hints)
    if rank == 1:
        ((over_u, over_square),) = sums
        return over_u[:, 0, :, None], over_square[:, 0]
    halves, (over_square,) = sums
    return _from_pairs(halves, rank + 1), over_square[:, 0]


def _in_nodes(
    q: Anchored, w: OnLine, points: _Points, weight: Array, y: Array, style: Style
) -> Named:
    """The gradients in the leaves of the weights, for y of shape (channels, n+1)."""
    in_x = jnp.zeros_like(q.x)
    in_xi = jnp.zeros_like(q.x)
    in_rows = [jnp.zeros_like(w.zeta)] * 2  # of ζ and of η
    for group in _groups(q, w):
        sums = _node_sums(group, points, weight, y, style)
        for zone, over_u, over_square in zip(group.zones, *sums, strict=True):
            if zone.end is None:
                in_x = in_x.at[zone.nodes].add(over_square * zone.rows[0])
                in_xi = in_xi.at[zone.nodes].add(over_u[:, 0])
                continue
            shared = overlap(w) if zone.end == 1 else 0
            in_x = in_x.at[zone.nodes].add(over_square)
            in_xi = in_xi.at[zone.nodes].add(over_u[:, 0].at[:shared].set(0))
            in_rows[zone.end] = over_u[:, 1:-1].T
            # z^−p has the derivative p z^−(p+1)/unit in its end node.
            p = jnp.arange(len(zone.rows), dtype=y.dtype)
            through_z = (p * jnp.stack(zone.rows, 1) * over_u[:, 1:]).sum()
            in_x = in_x.at[ENDS[zone.end]].add(through_z / (w.units[zone.end] * w.per_unit))
    return {"w.x": in_x * w.per_unit, "w.zeta": in_rows[0], "w.xi": in_xi, "w.eta": in_rows[1]}


def gradients(
    wrt: Names,
    style: Style,
    cotangents: list[Array],
    t: Array,
    w: OnLine,
    y: Array,
    shift: Array | None = None,
) -> Named:
    """The gradients of Σ cotangent · r(t + shift), by the names of the leaves.

    A first pass sums over the nodes, for each query's Q and r. A second sums over the queries.
    """
    (cotangent,) = cotangents
    nodes_move = wrt != {"y"}
    q = zones.anchored(w, t, shift, style, squares=nodes_move)
    scale = power_of_two(jnp.abs(cotangent).max(0))  # merged fractions need numerators near 1
    columns = list(jnp.unstack(cotangent / scale, axis=-1))
    points = _Points(anchor=q.anchor, offset=q.offset)
    by_name = {}
    if nodes_move:
        y_scale = power_of_two(jnp.abs(y).max(0))
        size = power_of_two((y_scale * scale).max())
        values = (y / y_scale).T
        weighted = points._replace(
            cotangent=[c * (y_scale[i] * scale[i] / size) for i, c in enumerate(columns)],
            nearest=[take(row, q.nearest) for row in values],
        )
        (top,), (bottom,) = two_sums(
            q, w, lambda w_j, _, *y_j: [w_j * weighted.residual(y_j), w_j], [*values], style
        )
        reciprocal = q.offset / bottom
        scaled = _in_nodes(q, w, weighted._replace(rise=top / bottom), reciprocal, values, style)
        by_name = {name: gradient * size for name, gradient in scaled.items()}
    else:
        (bottom,), _ = two_sums(q, w, lambda w_j, _: [w_j, w_j], [], style)
        reciprocal = q.offset / bottom

    if "y" in wrt:
        in_y = jnp.zeros_like(y)
        for group in _groups(q, w):
            sums = _y_sums(group, points, [column * reciprocal for column in columns], style)
            for zone, own in zip(group.zones, sums, strict=True):
                in_y = in_y.at[zone.nodes].add(own)
        by_name["y"] = in_y * scale
    return by_name
