"""A table's Chebyshev pieces, and the interpolant that takes over beyond their ends."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax
from numpy.polynomial.chebyshev import chebvander

from jaxfh._axes import search
from jaxfh._curves.curve import Curve, Derivatives
from jaxfh._curves.extrapolation import clip
from jaxfh._engine import sizes
from jaxfh._engine.arrays import nan_unless, take
from jaxfh._engine.fallback import fold_marked, patched
from jaxfh._engine.operation import Kernel, Workload
from jaxfh._engine.workarounds import materialise_pair, take_flat
from jaxfh._pieces import chebyshev, one_query
from jaxfh._pieces.chebyshev import spread
from jaxfh._rational.kernels.dispatch import interpolant
from jaxfh._rational.weights import Paper, from_paper


class Pieces(NamedTuple):
    """A piecewise Chebyshev series."""

    breaks: Array  # (pieces + 1,)
    uneven: Array  # their `unevenness`
    series: Array  # (pieces, terms, channels)
    starts: Array | None = None  # for an antiderivative: start + (t − break) · series
    beyond: tuple[Paper, Array] | None = None  # the weights and y of r, to use outside


def on_pieces(
    orders: range, differentiable: bool, p: Pieces, piece: Array, t: Array, paired: bool = False
) -> list[Array]:
    """Derivatives of the series of the given piece for each t.

    Two that are `paired` come from one pass. XLA would else store each gather for its two users.
    """
    left, stretch = chebyshev.extent(p.breaks, piece)
    (_, terms, channels), distance = p.series.shape, t - left
    channel = slice(None) if differentiable or channels > 1 else 0
    if channel != 0:
        distance, stretch = distance[..., None], stretch[..., None]
    coefficients: Array | list[Array]
    if differentiable:  # a gather of rows transposes to one scatter
        coefficients = jnp.moveaxis(take(p.series, piece), -2, 0)
    else:  # but only a gather for each coefficient fuses into the recurrence
        series = p.series[..., channel]
        coefficients = [take_flat(series, piece, k) for k in range(terms)]
    taylor = chebyshev.clenshaw(coefficients, [distance * stretch - 1] * orders.stop)
    if p.starts is not None:  # by the product rule
        lower = [take(p.starts[:, channel], piece), *(a / stretch for a in taylor[:-1])]
        taylor = [a + distance * b for a, b in zip(lower, taylor, strict=True)]
    out = [math.prod((k * stretch for k in range(1, nu + 1)), start=taylor[nu]) for nu in orders]
    if paired and len(out) == 2 and channels == 1:
        out = materialise_pair(out)
    return [a.reshape(*t.shape, channels) for a in out]


def are_many(work: Workload) -> bool:
    """Whether a CPU has enough queries to repay a kernel with more steps."""
    return work.cpu and work.queries > sizes.FEW_SEARCHES


def gradient_tile(work: Workload, p: Pieces) -> float:
    """Each tile of a gradient adds up a whole table, so it must not be smaller than one."""
    pieces, terms, channels = p.series.shape
    return max(pieces, sizes.COEFFICIENTS // (terms * max(channels, 1))) if work.cpu else math.inf


def _rational(orders: range, series: Array, w: Paper, y: Array, t: Array) -> list[Array]:
    valid = nan_unless(jnp.isfinite(series[0, 0]), t.dtype)  # an inaccurate channel is NaN
    return [a * valid for a in interpolant(from_paper(w), y, plain_only=True)(t, orders)]


def _is_beyond(t: Array, p: Pieces) -> Array:
    return (t < p.breaks[0]) | (t > p.breaks[-1])


def _evaluate(
    orders: range, differentiable: bool, paired: bool, t: Array, p: Pieces
) -> list[Array]:
    piece = search.interval(p.breaks, t, p.uneven)
    if p.beyond is None:
        return on_pieces(orders, differentiable, p, piece, t, paired)
    inside = clip(t, p.breaks) if differentiable else t  # only a derivative minds an overflow
    out = on_pieces(orders, differentiable, p, piece, inside, paired)
    return patched(out, _is_beyond(t, p), partial(_rational, orders, p.series, *p.beyond), t)


def _gradients_in_y(cotangents: list[Array], t: Array, p: Pieces) -> dict[str, Array]:
    """In the two leaves that are made from y: the series, and the values for use outside."""
    (cotangent,), (pieces, terms, _) = cotangents, p.series.shape
    piece, outside = search.interval(p.breaks, t, p.uneven), _is_beyond(t, p)
    left, stretch = chebyshev.extent(p.breaks, piece)
    s, inside, found = (t - left) * stretch - 1, cotangent, {}
    if p.beyond is not None:
        s, inside, (w, y) = (
            jnp.where(outside, 0, s),
            jnp.where(outside[:, None], 0, inside),
            p.beyond,
        )

        def add(sums: Array, indices: Array, real: Array) -> Array:
            at, own = take(t, indices), jnp.where(real[:, None], take(cotangent, indices), 0)
            return sums + jax.vjp(lambda y: _rational(range(1), p.series, w, y, at), y)[1]([own])[0]

        size = sizes.PATCHED_QUERIES
        found["p.beyond.1"] = fold_marked(
            add, jnp.zeros_like(y), outside.any(), lambda: outside, size
        )
    points = 2 * chebyshev.sample_points(-(-terms // 4) * 4) - 1  # whole vector registers
    on_points = spread(inside, piece, s, points, pieces)
    return found | {"p.series": chebyshev.transformed(chebvander(points, terms - 1).T, on_points)}


@dataclass(frozen=True)
class _Series(Derivatives):
    def results(self, p: Pieces, t: Array) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(p.series.shape[2:], p.series.dtype)] * len(self.orders)

    def is_linear(self, names: set[str]) -> bool:
        return names <= {"p.series", "p.starts", "p.beyond.1"}

    def plain(self, work: Workload, p: Pieces, t: Array) -> Kernel:
        return Kernel(partial(_evaluate, self.orders, True, False), gradient_tile(work, p))

    def forward(self, work: Workload, p: Pieces, t: Array) -> Kernel:
        if work.single and self.orders == range(1) and p.starts is None and p.series.shape[2] == 1:
            return Kernel(lambda t, p: [one_query.value(t, p.breaks, p.uneven, p.series, p.beyond)])
        tile = sizes.QUERIES if work.cpu and len(self.orders) > 1 else math.inf
        return Kernel(partial(_evaluate, self.orders, False, are_many(work)), tile)

    def vjp(self, work: Workload, wrt: frozenset[str], p: Pieces, t: Array) -> Kernel | None:
        alone = work.devices == work.members == 1 and work.queries < math.inf
        in_y = "p.series" in wrt and wrt <= {"p.series", "p.beyond.1"}
        if not (alone and are_many(work) and in_y and self.orders == range(1) and p.starts is None):
            return None
        return Kernel(_gradients_in_y, max(p.series.shape[0], 2 * sizes.QUERIES))


def as_curve(p: Pieces) -> Curve:
    """The function with these pieces."""
    return Curve(_Series(range(1)), {"p": p._replace(uneven=lax.stop_gradient(p.uneven))})
