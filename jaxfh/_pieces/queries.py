"""A local or monotone curve at queries, from its pieces."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._axes import periodic, search
from jaxfh._curves.curve import Curve, Derivatives
from jaxfh._engine import sizes
from jaxfh._engine.arrays import take
from jaxfh._engine.operation import Kernel, Workload
from jaxfh._engine.tiling import static_size
from jaxfh._engine.workarounds import take_flat
from jaxfh._local import assembly, ends, expansion
from jaxfh._local.knots import Knots, Ring
from jaxfh._pieces import one_query
from jaxfh._pieces.chebyshev import extent
from jaxfh._pieces.series import Pieces, are_many, gradient_tile, on_pieces

_Line = tuple[Array, Array]  # the breaks of a curve that has ends, and its values there


class Joined(NamedTuple):
    """The pieces of a whole curve."""

    p: Pieces
    y: Array  # (pieces + 1, channels): its values at the breaks
    period: Array | None = None


def join(w: Knots, y: Array) -> Joined:
    """The curve with the sorted values y."""
    breaks = assembly.breaks(w)
    p = Pieces(breaks, search.unevenness(breaks), assembly.pieces(w, y, expansion.series))
    return Joined(p, assembly.at_breaks(w, y), w.period if isinstance(w, Ring) else None)


def one_piece(breaks: Array, series: Array, y: Array) -> Joined:
    """A curve of a single piece."""
    return Joined(Pieces(breaks, jnp.zeros((), breaks.dtype), series[None]), y)


def _tidied(monotone: bool, value: Array, t: Array, j: Joined, piece: Array) -> Array:
    """A value less its visible rounding errors: exact at a node, and within its neighbours."""
    left = take_flat(j.y, piece)
    if monotone:
        right = take_flat(j.y, piece + 1)
        value = jnp.clip(value, jnp.minimum(left, right), jnp.maximum(left, right))
    return jnp.where((t == take(j.p.breaks, piece))[..., None], left + 0 * value, value)


def _unless_flat(narrow: bool, slope: Array, t: Array, p: Pieces, piece: Array, at: Array) -> Array:
    """The slope at t, or 0 if t is `at` one of the two ends and that is flat.

    The slope keeps its derivatives. Many queries share one test of each end, which halves their
    memory and time but takes longer to compile.
    """
    p, fixed, at = lax.stop_gradient((p, slope, at))
    first, last = ((t == end)[..., None] for end in (at[0], at[1]))
    if shared := static_size(t.size) > sizes.FEW_SEARCHES:
        piece = search.multisect(p.breaks, ends.search_key(at, p.breaks))
    least = ends.flat_below(take_flat(p.series, piece, 0), take_flat(p.series, piece, 1), narrow)
    least *= extent(p.breaks, piece)[1][..., None]
    if shared:
        below, above = (jnp.broadcast_to(own, slope.shape) for own in least)
        least = jnp.where(first, below, above)
    return slope - jnp.where((first | last) & (jnp.abs(fixed) < least), fixed, 0)


@dataclass(frozen=True)
class Lookup(Derivatives):
    """Derivatives from the pieces."""

    monotone: bool
    holds: ends.Holds
    narrow: bool = False  # whether the pieces were stored in float32

    def results(self, t: Array, j: Joined) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(j.y.shape[1:], j.y.dtype)] * len(self.orders)

    def is_linear(self, names: set[str]) -> bool:
        return names <= {"j.p.series", "j.y"}

    def in_piece(
        self,
        differentiable: bool,
        t: Array,
        own: Joined,
        piece: Array,
        whole: _Line | None,
        paired: bool = False,
    ) -> list[Array]:
        """The results from a piece of `own`, which may be a part of the `whole` curve."""

        def at(t: Array, orders: range) -> list[Array]:
            out = on_pieces(orders, differentiable, own.p, piece, t, paired)
            if 0 in orders and not differentiable:
                out[0] = _tidied(self.monotone, out[0], t, own, piece)
            if 1 in orders and whole is not None:
                i, both = orders.index(1), jnp.stack([whole[0][0], whole[0][-1]])
                out[i] = _unless_flat(self.narrow, out[i], t, own.p, piece, both)
            return out

        if whole is None:
            return at(t, self.orders)
        breaks, y = whole
        first, last = y[0], y[-1]
        if differentiable and t.ndim == 0:  # one slice, for the reason given in `_evaluate`
            first = last = take(y, jnp.where(t < breaks[0], jnp.int32(0), len(y) - 1))
        values = ends.Values(first, last, take(own.y, piece + 1) if differentiable else None)
        return ends.extended(at, t, breaks, values, self.orders, self.holds)

    def _evaluate(self, differentiable: bool, paired: bool, t: Array, j: Joined) -> list[Array]:
        t, breaks = _wrapped(t, j), j.p.breaks
        piece = search.interval(breaks, ends.search_key(t, breaks), j.p.uneven)
        whole = (breaks, j.y) if j.period is None else None
        if not differentiable or t.ndim:
            return self.in_piece(differentiable, t, j, piece, whole, paired)
        # If an array is sliced only once, a loop adds that slice's gradient to its sum in place.
        series, both = take(j.p.series, piece), lax.dynamic_slice_in_dim(breaks, piece, 2)
        own = one_piece(
            both, series, jnp.stack([series[::2].sum(0) - series[1::2].sum(0), series.sum(0)])
        )
        return self.in_piece(True, t, own, jnp.int32(0), whole)

    def _one(self, t: Array, j: Joined) -> list[Array]:
        t, breaks = _wrapped(t, j), j.p.breaks

        def inside(piece: Array) -> Array:
            value = one_query.on_piece(t, breaks, j.p.series, piece)[None]
            return _tidied(self.monotone, value, t, j, piece)

        branches = [
            lambda: inside(search.guess(breaks, t)),
            lambda: inside(search.bisect(breaks, t)),
            lambda: one_query.along_tangent(t, breaks, j.p.series, j.y, self.holds, self.narrow),
        ]
        within = (t >= breaks[0]) & (t < breaks[-1])
        return [lax.switch(jnp.where(within, one_query.branch(j.p.uneven), 2), branches)]

    def plain(self, work: Workload, t: Array, j: Joined) -> Kernel:
        return Kernel(partial(self._evaluate, True, False), gradient_tile(work, j.p))

    def forward(self, work: Workload, t: Array, j: Joined) -> Kernel:
        single = work.single and self.orders == range(1) and j.y.shape[1] == 1
        return Kernel(self._one if single else partial(self._evaluate, False, are_many(work)))


def _wrapped(t: Array, j: Joined) -> Array:
    return t if j.period is None else periodic.wrap(t, j.p.breaks[0], j.period)


def from_pieces(j: Joined, monotone: bool, holds: ends.Holds, narrow: bool = False) -> Curve:
    """The curve with these pieces."""
    uneven, period = lax.stop_gradient((j.p.uneven, j.period))
    tables = {"j": Joined(j.p._replace(uneven=uneven), j.y, period)}
    return Curve(Lookup(range(1), monotone, holds, narrow), tables)
