"""A table's Chebyshev pieces, and the interpolant that takes over beyond their ends."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._formula import chebyshev
from jaxfh._formula.extrapolation import clip
from jaxfh._formula.weights import Paper, from_paper
from jaxfh._jax.arrays import nan_unless, take
from jaxfh._kernels import search, sizes
from jaxfh._kernels.curve import Curve
from jaxfh._kernels.orders import Derivatives
from jaxfh._kernels.piecewise import one_query
from jaxfh._kernels.piecewise.fallback import patched
from jaxfh._kernels.rational.dispatch import interpolant
from jaxfh._primitive import Kernel, Workload


@dataclass(frozen=True)
class _Pieces(Derivatives):
    def results(self, **operands: Any) -> list[jax.ShapeDtypeStruct]:
        series = operands["series"]
        return [jax.ShapeDtypeStruct(series.shape[2:], series.dtype)] * len(self.orders)

    def plain(self, work: Workload, **operands: Any) -> Kernel:
        # Each tile of a gradient adds up a whole table, so it must not be smaller than one.
        pieces, terms, channels = operands["series"].shape
        tile = (
            max(pieces, sizes.COEFFICIENTS // (terms * max(channels, 1))) if work.cpu else math.inf
        )
        return Kernel(lambda **named: self._evaluate(True, **named), tile)

    def forward(self, work: Workload, **operands: Any) -> Kernel:
        alone = self.orders == range(1) and operands["starts"] is None
        if work.single and alone and operands["series"].shape[2] == 1:
            return Kernel(lambda starts, **named: [one_query.from_table(**named)])
        return Kernel(lambda **named: self._evaluate(False, **named))

    def _evaluate(
        self,
        by_rows: bool,
        t: Array,
        breaks: Array,
        uneven: Array,
        series: Array,
        starts: Any,
        beyond: Any,
    ) -> list[Array]:
        inside = t if beyond is None else clip(t, breaks)
        piece = search.interval(breaks, inside, uneven)
        left, stretch = chebyshev.extent(breaks, piece)
        _, terms, channels = series.shape
        distance = inside - left
        coefficients: Any
        if by_rows:  # whose transpose is one scatter, and a loop that compiles quickly
            coefficients = jnp.moveaxis(take(series, piece), -2, 0)
        else:  # one gather for each coefficient fuses into the recurrence, and one of rows does not
            flat = series[..., 0] if channels == 1 else series
            coefficients = [take(flat, (piece, k)) for k in range(terms)]
        if by_rows or channels > 1:
            distance, stretch = distance[..., None], stretch[..., None]
        taylor = chebyshev.clenshaw(coefficients, [distance * stretch - 1] * self.orders.stop)
        if starts is not None:  # the series is the mean since the piece's start
            first = take(starts if by_rows or channels > 1 else starts[:, 0], piece)
            lower = [first, *(a / stretch for a in taylor[:-1])]
            taylor = [a + distance * b for a, b in zip(lower, taylor, strict=True)]
        out = [
            math.prod((k * stretch for k in range(1, nu + 1)), start=taylor[nu]).reshape(
                *t.shape, channels
            )
            for nu in self.orders
        ]
        if beyond is None:
            return out

        def rational(t: Array) -> list[Array]:
            mark = nan_unless(jnp.isfinite(series[0, 0]), t.dtype)  # of pieces that fell short
            curve = interpolant(from_paper(beyond[0]), beyond[1], plain_only=True)
            return [a * mark for a in curve(t, self.orders)]

        return patched(out, (t < breaks[0]) | (t > breaks[-1]), rational, t)


def piecewise(
    breaks: Array,
    uneven: Array,
    series: Array,
    *,
    starts: Array | None = None,
    beyond: tuple[Paper, Array] | None = None,
) -> Curve:
    """The function with these pieces, and outside them the interpolant of `beyond`, if given.

    With `starts` it is an antiderivative: the start plus the distance times the series.
    """
    tables = {"breaks": breaks, "uneven": lax.stop_gradient(uneven), "series": series}
    return Curve(_Pieces(range(1)), tables | {"starts": starts, "beyond": beyond})
