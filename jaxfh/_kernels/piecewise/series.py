"""A table's Chebyshev pieces, and the interpolant that takes over beyond their ends."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._formula import chebyshev
from jaxfh._formula.extrapolation import clip
from jaxfh._formula.weights import Paper, from_paper
from jaxfh._jax.arrays import nan_unless, take
from jaxfh._kernels import search, sizes
from jaxfh._kernels.curve import Curve
from jaxfh._kernels.piecewise import one_query
from jaxfh._kernels.piecewise.fallback import patched
from jaxfh._kernels.rational.dispatch import interpolant
from jaxfh._kernels.slopes import Derivatives
from jaxfh._kernels.workarounds import take_flat
from jaxfh._primitive import Kernel, Workload


class Pieces(NamedTuple):
    """A piecewise Chebyshev series."""

    breaks: Array  # (pieces + 1,)
    uneven: Array  # their `unevenness`
    series: Array  # (pieces, terms, channels)
    starts: Array | None = None  # for an antiderivative: start + (t − break) · series
    beyond: tuple[Paper, Array] | None = None  # the weights and y of r, to use outside


def on_pieces(
    orders: range, differentiable: bool, p: Pieces, piece: Array, t: Array
) -> list[Array]:
    """Derivatives of the series of the given piece for each t."""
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
    return [a.reshape(*t.shape, channels) for a in out]


def gradient_tile(work: Workload, p: Pieces) -> float:
    """Each tile of a gradient adds up a whole table, so it must not be smaller than one."""
    pieces, terms, channels = p.series.shape
    return max(pieces, sizes.COEFFICIENTS // (terms * max(channels, 1))) if work.cpu else math.inf


def _evaluate(orders: range, differentiable: bool, t: Array, p: Pieces) -> list[Array]:
    inside = t if p.beyond is None else clip(t, p.breaks)
    out = on_pieces(orders, differentiable, p, search.interval(p.breaks, inside, p.uneven), inside)
    if (beyond := p.beyond) is None:
        return out

    def rational(t: Array) -> list[Array]:
        valid = nan_unless(jnp.isfinite(p.series[0, 0]), t.dtype)  # an inaccurate channel is NaN
        curve = interpolant(from_paper(beyond[0]), beyond[1], plain_only=True)
        return [a * valid for a in curve(t, orders)]

    return patched(out, (t < p.breaks[0]) | (t > p.breaks[-1]), rational, t)


@dataclass(frozen=True)
class _Series(Derivatives):
    def results(self, p: Pieces, t: Array) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(p.series.shape[2:], p.series.dtype)] * len(self.orders)

    def plain(self, work: Workload, p: Pieces, t: Array) -> Kernel:
        return Kernel(partial(_evaluate, self.orders, True), gradient_tile(work, p))

    def forward(self, work: Workload, p: Pieces, t: Array) -> Kernel:
        if work.single and self.orders == range(1) and p.starts is None and p.series.shape[2] == 1:
            return Kernel(lambda t, p: [one_query.value(t, p.breaks, p.uneven, p.series, p.beyond)])
        return Kernel(partial(_evaluate, self.orders, False))


def as_curve(p: Pieces) -> Curve:
    """The function with these pieces."""
    return Curve(_Series(range(1)), {"p": p._replace(uneven=lax.stop_gradient(p.uneven))})
