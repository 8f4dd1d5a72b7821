"""The rational interpolant and its Lebesgue function as operations: which kernel serves a call."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._curves.curve import Derivatives
from jaxfh._curves.extrapolation import FREE, Outside
from jaxfh._engine import sizes
from jaxfh._engine.arrays import dot, only, power_of_two, total
from jaxfh._engine.operation import Kernel, Named, Names, Operation, Workload
from jaxfh._engine.primitive import JVPCall, ResultsAndTangents, bind
from jaxfh._engine.sizes import matrix_tile
from jaxfh._rational import ends, quotient
from jaxfh._rational.kernels import backward, cells, forward, one_query
from jaxfh._rational.kernels.fractions import Style
from jaxfh._rational.kernels.zones import anchor_factor
from jaxfh._rational.quotient import Place
from jaxfh._rational.weights import AnyWeights, OnLine

_HIGHEST_E = 8  # for which the ends' products are written out


def _has_kernels(work: Workload, w: AnyWeights, channels: int) -> bool:
    """Whether anything but the plain formula serves these weights and channels."""
    if not isinstance(w, OnLine) or w.zeta.shape[0] > _HIGHEST_E or w.x.shape[0] < 2:
        return False
    maybe_sharded = math.gcd(channels, work.devices) > 2  # the channels would be gathered
    columns = channels * work.members if work.shared else channels
    return 0 < columns <= sizes.FEW_CHANNELS and not maybe_sharded


def _is_large(work: Workload, w: AnyWeights) -> bool:
    """Whether the call repays kernels that take long to compile."""
    return not work.cpu or work.queries * work.members * w.x.shape[0] > sizes.MANY_PAIRS


def _style(work: Workload, w: AnyWeights, channels: int, values: bool = False) -> Style | None:
    """How to add up fractions, channel by channel; None if the plain formula is better."""
    if not _has_kernels(work, w, channels):
        return None
    if not work.cpu:
        return Style.REDUCED if work.queries > 1 else None
    few = sizes.FEW_PAIRS
    if values and channels == 1:  # that kernel is the shortest, and so pays sooner
        few //= 8
    if work.queries < sizes.FEW_QUERIES or work.queries * work.members * w.x.shape[0] <= few:
        return None
    return Style.UNROLLED if _is_large(work, w) else Style.GROUPED


def basis_rows(w: AnyWeights, at: Place, orders: range) -> list[Array]:
    """Consecutive derivatives of the basis."""
    rows = quotient.by_autodiff(partial(quotient.basis, w), w, at, orders)
    return [w.axis.merged(a, -1) for a in rows]


def _gradient_in_y(cotangents: list[Array], t: Array, w: OnLine, y: Array) -> Named:
    return {"y": one_query.gradient_in_y(w, t, cotangents[0])}


@dataclass(frozen=True)
class Interpolating(Derivatives):
    """Derivatives of r at t + shift, from the weights w and the values y."""

    linear = frozenset({"y"})
    plain_only: bool = False  # for a call that runs too rarely to repay a longer compilation
    straight: Outside = FREE  # the sides on which it follows the tangent
    # Cells make calls of their own, which must be sums. Their samples get a further result,
    # without derivatives: the reciprocal of the quotient's denominator Σ w_j/(t − x_j).
    for_cells: bool = False
    with_reciprocal: bool = False

    def results(self, t: Array, y: Array, **_: object) -> list[ShapeDtypeStruct]:
        results = [ShapeDtypeStruct(y.shape[1:], y.dtype)] * len(self.orders)
        if self.with_reciprocal:
            results.append(ShapeDtypeStruct((), t.dtype))
        return results

    def jvp(self, call: JVPCall) -> ResultsAndTangents:
        if not self.with_reciprocal:
            return super().jvp(call)
        tangents = call.jvp_in_data(replace(self, with_reciprocal=False))  # samples do not move
        return call.bind(self), [*tangents, None]

    def _with_tangents(self, function: Callable[..., list[Array]], tile: float) -> Kernel:
        return Kernel(partial(ends.with_tangents, function, self.orders, self.straight), tile)

    def plain(self, work: Workload, w: AnyWeights, y: Array, **_: object) -> Kernel:
        def function(t: Array, w: AnyWeights, y: Array, shift: Array | None = None) -> list[Array]:
            at = quotient.place(w, t, shift, many=_is_large(work, w))
            # Tiny values are scaled up, since XLA flushes their subnormal products to 0.
            largest = jnp.abs(lax.stop_gradient(y)).max(0)
            scale = power_of_two(jnp.where(largest < 1, largest, 1))
            if y.shape[1] > 1 or work.shared:
                out = [dot(rows, y / scale) for rows in basis_rows(w, at, self.orders)]
            else:
                value = partial(quotient.value, w, w.axis.merged(y / scale, 0))
                out = quotient.by_autodiff(value, w, at, self.orders)
            out = [a * scale + 0 * largest for a in out]  # a NaN spoils its channel, at nodes too
            if self.with_reciprocal:
                out.append(anchor_factor(w, at) / total(quotient.terms(w, at)))
            return out

        return self._with_tangents(function, matrix_tile(y.shape[0], work.cpu))

    def _cells_pay(self, work: Workload, w: AnyWeights, channels: int, queries: Named) -> bool:
        if self.plain_only or self.for_cells or "shift" in queries or channels == 0:
            return False
        passes = channels if _has_kernels(work, w, channels) else sizes.FEW_CHANNELS + 1
        return self.orders[-1] <= cells.HIGHEST_ORDER and cells.suit(work, w.x.shape[0], passes)

    def _sums(self, w: AnyWeights, y: Array) -> cells.Sums:
        """This operation, as cells call it."""

        def sums(leaves: Named, t: Array, shift: Array | None) -> list[Array]:
            moved = {name.removeprefix("w."): a for name, a in leaves.items() if name != "y"}
            operation = replace(self, for_cells=True)
            queries = {"t": t}
            if shift is not None:  # these are samples, which lie within the nodes
                are_few = len(w.x) <= sizes.FEW_CELLS
                operation = replace(
                    operation, with_reciprocal=True, plain_only=are_few, straight=FREE
                )
                queries["shift"] = shift
            return bind(operation, queries, w=w._replace(**moved), y=leaves.get("y", y))

        return sums

    def _from_cells(self, t: Array, w: AnyWeights, y: Array) -> list[Array]:
        return jnp.split(cells.values(self._sums(w, y), t, w), len(self.orders), -1)

    def _to_cells(
        self, wrt: Names, cotangents: list[Array], t: Array, w: AnyWeights, y: Array
    ) -> Named:
        every = {"y": y} | {f"w.{name}": leaf for name, leaf in w._asdict().items()}
        leaves = {name: every[name] for name in sorted(wrt)}
        return cells.gradients(self._sums(w, y), leaves, cotangents[0], t, w)

    def forward(self, work: Workload, w: AnyWeights, y: Array, **queries: Array) -> Kernel:
        nodes, channels = y.shape
        only_values = self.orders == only(0) and "shift" not in queries
        if only_values and work.single and _has_kernels(work, w, channels):
            return self._with_tangents(lambda t, w, y: [one_query.value(w, y, t)], math.inf)
        if self._cells_pay(work, w, channels, queries):
            return Kernel(self._from_cells, tile=cells.tile(nodes, gradient=False))
        style = _style(work, w, channels, only_values)
        if self.plain_only or style is None:
            return self.plain(work, w, y)

        def function(t: Array, w: OnLine, y: Array, shift: Array | None = None) -> list[Array]:
            anchored = not only_values
            out, reciprocal = forward.derivatives(w, y, t, shift, self.orders, style, anchored)
            if self.with_reciprocal:
                out.append(reciprocal)
            return out

        tile = sizes.QUERIES * (8 if only_values and channels == 1 else 1)  # by their temporaries
        return self._with_tangents(function, tile if work.cpu else math.inf)

    def vjp(
        self, work: Workload, wrt: Names, w: AnyWeights, y: Array, **queries: Array
    ) -> Kernel | None:
        nodes, channels = y.shape
        if self._cells_pay(work, w, channels, queries) and len(self.orders) == 1 and "t" not in wrt:
            return Kernel(partial(self._to_cells, wrt), tile=cells.tile(nodes, gradient=True))
        if self.orders != only(0) or not wrt <= {"y", "w.x", "w.zeta", "w.xi", "w.eta"}:
            return None

        def with_tangents(function: Callable[..., Named], tile: float) -> Kernel:
            return Kernel(partial(ends.gradients_with_tangents, function, wrt, self.straight), tile)

        is_small = work.single or not _is_large(work, w)
        if wrt == {"y"} and "shift" not in queries and is_small and _has_kernels(work, w, channels):
            return with_tangents(_gradient_in_y, math.inf)
        style = _style(work, w, channels)
        if self.plain_only or style is None:
            return None
        tile = max(1, sizes.QUERIES // (channels if work.members == 1 else 8 * channels))
        return with_tangents(
            partial(backward.gradients, wrt, style), tile if work.cpu else math.inf
        )


@dataclass(frozen=True)
class Amplification(Operation):
    """`quotient.amplification`, for queries that are the fields of a `Place`."""

    def plain(self, work: Workload, w: AnyWeights, **_: object) -> Kernel:
        tile = matrix_tile(w.x.shape[0], work.cpu)
        return Kernel(lambda w, **at: [quotient.amplification(w, Place(**at))], tile)

    def forward(self, work: Workload, w: AnyWeights, **_: object) -> Kernel:
        style = _style(work, w, 1)
        if style is None or not isinstance(w, OnLine) or w.x.shape[0] < 2 * w.zeta.shape[1]:
            return self.plain(work, w)
        tile = sizes.QUERIES if work.cpu else math.inf
        return Kernel(lambda w, **at: [forward.amplification(w, Place(**at), style)], tile)
