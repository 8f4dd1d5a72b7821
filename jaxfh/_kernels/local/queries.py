"""A local or monotone curve at queries: from its pieces, or from the nodes near each query."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._formula import periodic
from jaxfh._formula.local import assembly, ends
from jaxfh._formula.local.knots import Knots, Ring
from jaxfh._jax.arrays import take
from jaxfh._kernels import search
from jaxfh._kernels.curve import Curve
from jaxfh._kernels.local import pieces
from jaxfh._kernels.piecewise import one_query
from jaxfh._kernels.piecewise.series import Pieces, gradient_tile, on_pieces
from jaxfh._kernels.slopes import Derivatives
from jaxfh._primitive import Kernel, Workload


class Joined(NamedTuple):
    """The pieces of a whole curve."""

    p: Pieces
    y: Array  # (pieces + 1, channels): its values at the breaks
    period: Array | None = None


def join(w: Knots, y: Array, series: Array | None = None) -> Joined:
    """The curve with the sorted values y, whose `assembly.pieces` may be known already."""
    breaks = assembly.breaks(w)
    series = assembly.pieces(w, y, pieces.series) if series is None else series
    p = Pieces(breaks, search.unevenness(breaks), series)
    return Joined(p, assembly.at_breaks(w, y), w.period if isinstance(w, Ring) else None)


def _tidied(monotone: bool, value: Array, t: Array, j: Joined, piece: Array) -> Array:
    """A value less its visible rounding errors: exact at a node, and within its neighbours."""
    left = take(j.y, piece)
    if monotone:
        right = take(j.y, piece + 1)
        value = jnp.clip(value, jnp.minimum(left, right), jnp.maximum(left, right))
    return jnp.where((t == take(j.p.breaks, piece))[..., None], left + 0 * value, value)


@dataclass(frozen=True)
class _Lookup(Derivatives):
    """Derivatives from the pieces."""

    monotone: bool
    holds: ends.Holds

    def results(self, t: Array, j: Joined) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(j.y.shape[1:], j.y.dtype)] * len(self.orders)

    def in_piece(
        self, differentiable: bool, t: Array, whole: Joined, own: Joined, piece: Array
    ) -> list[Array]:
        """The results from a piece of `own`, which is the `whole` curve or a part of it."""

        def at(t: Array, orders: range) -> list[Array]:
            out = on_pieces(orders, differentiable, own.p, piece, t)
            if 0 in orders and not differentiable:
                out[0] = _tidied(self.monotone, out[0], t, own, piece)
            return out

        if whole.period is not None:
            return at(t, self.orders)
        values = ends.Values(
            whole.y[0], whole.y[-1], take(own.y, piece + 1) if differentiable else None
        )
        return ends.extended(at, t, whole.p.breaks, values, self.orders, self.holds)

    def _evaluate(self, differentiable: bool, t: Array, j: Joined) -> list[Array]:
        t = _wrapped(t, j)
        piece = search.interval(j.p.breaks, ends.search_key(t, j.p.breaks), j.p.uneven)
        return self.in_piece(differentiable, t, j, j, piece)

    def _one(self, t: Array, j: Joined) -> list[Array]:
        t, breaks = _wrapped(t, j), j.p.breaks

        def inside(piece: Array) -> Array:
            value = one_query.on_piece(t, breaks, j.p.series, piece)[None]
            return _tidied(self.monotone, value, t, j, piece)

        branches = [
            lambda: inside(search.guess(breaks, t)),
            lambda: inside(search.bisect(breaks, t)),
            lambda: one_query.along_tangent(t, breaks, j.p.series, j.y, self.holds)[None],
        ]
        within = (t >= breaks[0]) & (t < breaks[-1])
        return [lax.switch(jnp.where(within, one_query.branch(j.p.uneven), 2), branches)]

    def plain(self, work: Workload, t: Array, j: Joined) -> Kernel:
        return Kernel(partial(self._evaluate, True), gradient_tile(work, j.p))

    def forward(self, work: Workload, t: Array, j: Joined) -> Kernel:
        single = work.single and self.orders == range(1) and j.y.shape[1] == 1
        return Kernel(self._one if single else partial(self._evaluate, False))


def _wrapped(t: Array, j: Joined) -> Array:
    return t if j.period is None else periodic.wrap(t, j.p.breaks[0], j.period)


def from_pieces(j: Joined, monotone: bool = False, holds: ends.Holds = (False, False)) -> Curve:
    """The curve with these pieces."""
    uneven, period = lax.stop_gradient((j.p.uneven, j.period))
    tables = {"j": Joined(j.p._replace(uneven=uneven), j.y, period)}
    return Curve(_Lookup(range(1), monotone, holds), tables)


def are_few(queries: float, nodes: int, d: int) -> bool:
    """Whether the neighbourhoods of so many queries have fewer nodes than the whole curve."""
    return queries * (2 * assembly.reach(d) + 2) < nodes


@dataclass(frozen=True)
class _Direct(Derivatives):
    """Derivatives from the nodes and values. It builds only the pieces that few queries need."""

    def results(self, t: Array, w: Knots, y: Array) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(y.shape[1:], y.dtype)] * len(self.orders)

    def _near(self, differentiable: bool, t: Array, w: Knots, y: Array) -> list[Array]:
        if t.ndim:
            return jax.vmap(lambda t: self._near(differentiable, t, w, y))(t)
        whole, reach = join(w, y, series=y), assembly.reach(w.d)  # its series is never read
        t, breaks = _wrapped(t, whole), whole.p.breaks
        piece = search.multisect(breaks, ends.search_key(t, breaks))
        x, nodes = assembly.slots(w, piece + jnp.arange(-reach, reach + 2, dtype=jnp.int32))
        values = take(whole.y, nodes)
        series = assembly.series(x, values, w.d, w.monotone)[reach : reach + 1]
        both = slice(reach, reach + 2)
        own = Joined(whole.p._replace(breaks=x[both], series=series), values[both])
        lookup = _Lookup(self.orders, w.monotone, w.holds)
        return lookup.in_piece(differentiable, t, whole, own, jnp.int32(0))

    def _whole(self, t: Array, w: Knots, y: Array) -> list[Array]:
        return from_pieces(join(w, y), w.monotone, w.holds)(t, self.orders)

    def plain(self, work: Workload, t: Array, w: Knots, y: Array) -> Kernel:
        return Kernel(
            partial(self._near, True) if are_few(work.queries, w.x.shape[0], w.d) else self._whole
        )

    def forward(self, work: Workload, t: Array, w: Knots, y: Array) -> Kernel:
        return Kernel(
            partial(self._near, False) if are_few(work.queries, w.x.shape[0], w.d) else self._whole
        )


def from_values(w: Knots, y: Array) -> Curve:
    """The curve with sorted real y of shape (nodes, channels)."""
    return Curve(_Direct(range(1)), {"w": w.with_band(None), "y": y})
