"""A local or monotone curve straight from its nodes and values, with no table kept."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jaxfh._axes import periodic, search
from jaxfh._curves.curve import Curve, Derivatives
from jaxfh._engine import sizes
from jaxfh._engine.arrays import take
from jaxfh._engine.operation import Kernel, Workload
from jaxfh._local import assembly, ends
from jaxfh._local.knots import Knots, Ring
from jaxfh._pieces.queries import Lookup, from_pieces, join, one_piece


def are_few(queries: float, nodes: int, d: int) -> bool:
    """Whether the neighbourhoods of so many queries have fewer nodes than the whole curve."""
    return queries * (2 * assembly.reach(d) + 2) < nodes


@dataclass(frozen=True)
class _Direct(Derivatives):
    """It builds all the pieces, or for few queries only their own."""

    monotone: bool

    def results(self, t: Array, w: Knots, y: Array) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(y.shape[1:], y.dtype)] * len(self.orders)

    def is_linear(self, names: set[str]) -> bool:
        return names == {"y"} and not self.monotone

    def _near(self, differentiable: bool, t: Array, w: Knots, y: Array) -> list[Array]:
        if t.ndim:
            return jax.vmap(lambda t: self._near(differentiable, t, w, y))(t)
        breaks, y, reach = assembly.breaks(w), assembly.at_breaks(w, y), assembly.reach(w.d)
        t = periodic.wrap(t, w.x[0], w.period) if isinstance(w, Ring) else t
        piece = search.multisect(breaks, ends.search_key(t, breaks))
        x, nodes = assembly.slots(w, piece + jnp.arange(-reach, reach + 2, dtype=jnp.int32))
        series = assembly.series(x, take(y, nodes), w.d, w.monotone)[reach]
        own = one_piece(x[reach : reach + 2], series, take(y, nodes[reach : reach + 2]))
        whole = None if isinstance(w, Ring) else (breaks, y)
        lookup = Lookup(self.orders, w.monotone, w.holds)
        return lookup.in_piece(differentiable, t, own, jnp.int32(0), whole)

    def _whole(self, t: Array, w: Knots, y: Array) -> list[Array]:
        return from_pieces(join(w, y), w.monotone, w.holds)(t, self.orders)

    def _kernel(self, differentiable: bool, work: Workload, w: Knots, y: Array) -> Kernel:
        if not are_few(work.queries, w.x.shape[0], w.d):
            return Kernel(self._whole)
        # Each query keeps every step of its whole neighbourhood for a gradient.
        values = (2 * assembly.reach(w.d) + 2) * max(y.shape[1], 1)
        tile = (sizes.KNOTS if work.cpu else sizes.ACCELERATOR_ENTRIES // (8 * w.d)) // values
        return Kernel(partial(self._near, differentiable), max(tile, 1))

    def plain(self, work: Workload, w: Knots, y: Array, **_: object) -> Kernel:
        return self._kernel(True, work, w, y)

    def forward(self, work: Workload, w: Knots, y: Array, **_: object) -> Kernel:
        return self._kernel(False, work, w, y)


def from_values(w: Knots, y: Array) -> Curve:
    """The curve with sorted real y of shape (nodes, channels)."""
    return Curve(_Direct(range(1), w.monotone), {"w": w.with_band(None), "y": y})
