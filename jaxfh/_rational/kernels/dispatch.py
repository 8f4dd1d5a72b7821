"""The rational interpolant and its Lebesgue function as operations: which kernel serves a call."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._curves.curve import Curve, Derivatives
from jaxfh._curves.extrapolation import FREE, Outside, clip, continued
from jaxfh._engine import sizes
from jaxfh._engine.arrays import Index, dot, power_of_two, static_size, total
from jaxfh._engine.operation import Kernel, Named, Names, Operation, Workload
from jaxfh._engine.primitive import JVPCall, ResultsAndTangents, as_primitive, bind
from jaxfh._engine.sizes import matrix_tile
from jaxfh._engine.workarounds import materialise_pair
from jaxfh._method import Prepared
from jaxfh._rational import ends, quotient
from jaxfh._rational.kernels import backward, cells, forward, matrix
from jaxfh._rational.kernels.forward import anchor_factor
from jaxfh._rational.kernels.fractions import Style
from jaxfh._rational.quotient import Place
from jaxfh._rational.weights import AnyWeights, OnLine

_HIGHEST_E = 8  # for which the ends' products are written out


def _has_kernels(work: Workload, w: AnyWeights, channels: int) -> bool:
    """Whether anything but the plain formula serves these weights and channels."""
    if not isinstance(w, OnLine) or w.zeta.shape[0] > _HIGHEST_E or w.x.shape[0] < 2:
        return False
    maybe_sharded = math.gcd(channels, work.devices) > 2  # the channels would be gathered
    columns = channels * (work.members if work.shared else 1)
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
    few = sizes.FEW_PAIRS // (8 if values and channels == 1 else 1)  # that kernel is the shortest
    if work.queries < sizes.FEW_QUERIES or work.queries * work.members * w.x.shape[0] <= few:
        return None
    return Style.UNROLLED if _is_large(work, w) else Style.GROUPED


def _with_constant_scales(w: AnyWeights) -> AnyWeights:
    """The same weights, with no derivatives in the scales that no result depends on."""
    names = ("units", "size", "per_unit") if isinstance(w, OnLine) else ("period", "closed")
    return w._replace(**{name: lax.stop_gradient(getattr(w, name)) for name in names})


def _basis_at(w: AnyWeights, at: Place, orders: range) -> list[Array]:
    rows = quotient.by_autodiff(partial(quotient.basis, w), w, at, orders)
    return [w.axis.merged(a, -1) for a in rows]


def _gradient_in_y(out: list[Array], t: Array, w: OnLine, **_: Array) -> Named:
    return {"y": matrix.gradient_in_y(w, t, out[0])}


@dataclass(frozen=True)
class _Interpolant(Derivatives):
    """Derivatives of r at t + shift, from the weights w and the values y.

    A gradient in y is faster if the forward pass keeps the `reciprocal` of the quotient's
    denominator for it. The two passes have different tiles, and so may anchor a query at
    different nodes. What is kept is therefore 1/Σ w_j/(t − x_j), without the anchor's factor δ.
    """

    linear = frozenset({"y"})
    with_reciprocal: bool = False  # as a further result, which has no derivatives
    plain_only: bool = False  # for a call that runs too seldom to repay a longer compilation
    for_cells: bool = False  # for the calls that cells make, which must be sums
    straight: Outside = FREE  # the sides on which it follows the tangent

    def results(self, t: Array, y: Array, **_: object) -> list[ShapeDtypeStruct]:
        values = [ShapeDtypeStruct(y.shape[1:], y.dtype)] * len(self.orders)
        return values + [ShapeDtypeStruct((), t.dtype)] * self.with_reciprocal

    def plain(self, work: Workload, w: AnyWeights, y: Array, **_: object) -> Kernel:
        def function(t: Array, w: AnyWeights, y: Array, **queries: Array) -> list[Array]:
            at = quotient.place(w, t, queries.get("shift"), _is_large(work, w))
            # Tiny values are scaled up, since XLA flushes their subnormal products to 0.
            largest = jnp.abs(lax.stop_gradient(y)).max(0)
            scale = power_of_two(jnp.where(largest < 1, largest, 1))
            if y.shape[1] > 1 or work.shared:
                out = [dot(rows, y / scale) for rows in _basis_at(w, at, self.orders)]
            else:
                value = partial(quotient.value, w, w.axis.merged(y / scale, 0))
                out = quotient.by_autodiff(value, w, at, self.orders)
            out = [a * scale + 0 * largest for a in out]  # a NaN spoils its channel, at nodes too
            if self.with_reciprocal:
                out.append(anchor_factor(w, at) / total(quotient.terms(w, at)))
            return out

        return self._kernel(function, matrix_tile(y.shape[0], work.cpu))

    def _kernel(self, function: Callable[..., list[Array]], tile: float = math.inf) -> Kernel:
        return Kernel(partial(ends.with_tangents, function, self.orders, self.straight), tile)

    def _vjp_kernel(self, function: Callable[..., Named], wrt: Names, tile: float) -> Kernel:
        return Kernel(partial(ends.gradients_with_tangents, function, wrt, self.straight), tile)

    def _in_cells(self, work: Workload, w: AnyWeights, channels: int, named: Named) -> bool:
        if self.with_reciprocal or self.plain_only or self.for_cells or named.keys() != {"t"}:
            return False
        passes = channels if _has_kernels(work, w, channels) else sizes.FEW_CHANNELS + 1
        suit = channels > 0 and cells.suit(work, w.x.shape[0], passes)
        return suit and self.orders[-1] <= cells.HIGHEST_ORDER

    def _sums(self, w: AnyWeights, y: Array) -> cells.Sums:
        def sums(leaves: Named, t: Array, shift: Array | None) -> list[Array]:
            moved = {name.removeprefix("w."): a for name, a in leaves.items() if name != "y"}
            plain_only = shift is not None and len(w.x) <= sizes.FEW_CELLS
            operation = _Interpolant(
                self.orders,
                with_reciprocal=shift is not None,
                plain_only=plain_only,
                for_cells=True,
                straight=self.straight if shift is None else FREE,  # samples lie within the nodes
            )
            queries = {"t": t} if shift is None else {"t": t, "shift": shift}
            return bind(operation, queries, w=w._replace(**moved), y=leaves.get("y", y))

        return sums

    def _from_cells(self, t: Array, w: AnyWeights, y: Array) -> list[Array]:
        return jnp.split(cells.values(self._sums(w, y), t, w), len(self.orders), -1)

    def _to_cells(self, wrt: Names, out: list[Array], t: Array, w: AnyWeights, y: Array) -> Named:
        leaves = {a: y if a == "y" else getattr(w, a.removeprefix("w.")) for a in sorted(wrt)}
        return cells.gradients(self._sums(w, y), leaves, out[0], t, w)

    def forward(self, work: Workload, w: AnyWeights, y: Array, **queries: Array) -> Kernel:
        values = self.orders == range(1) and "shift" not in queries and not self.with_reciprocal
        channels, style = y.shape[1], _style(work, w, y.shape[1], values)
        if values and work.single and _has_kernels(work, w, channels):
            return self._kernel(lambda t, w, y, **_: [matrix.value(w, y, t)])
        if self._in_cells(work, w, channels, queries):
            return Kernel(self._from_cells, cells.tile(y.shape[0], gradient=False))
        if self.plain_only or style is None:
            return self.plain(work, w, y)

        def function(t: Array, w: OnLine, y: Array, **queries: Array) -> list[Array]:
            shift = queries.get("shift")
            out, reciprocal = forward.derivatives(w, y, t, shift, self.orders, style, not values)
            out = out + [reciprocal] * self.with_reciprocal
            if style is Style.UNROLLED and channels == 1 and len(out) == 2:  # they share their sums
                first, second = materialise_pair([a.reshape(t.shape) for a in out])
                return [first[:, None], second.reshape(out[1].shape)]
            return out

        tile = sizes.QUERIES * (8 if values and channels == 1 else 1)  # by their temporaries
        return self._kernel(function, tile if work.cpu else math.inf)

    def vjp(self, work: Workload, wrt: Names, w: AnyWeights, y: Array, **q: Array) -> Kernel | None:
        channels, style = y.shape[1], _style(work, w, y.shape[1])
        if self._in_cells(work, w, channels, q) and len(self.orders) == 1 and "t" not in wrt:
            return Kernel(partial(self._to_cells, wrt), cells.tile(y.shape[0], gradient=True))
        if self.orders != range(1) or not wrt <= {"y", "w.x", "w.zeta", "w.xi", "w.eta"}:
            return None
        small = work.single or not _is_large(work, w)
        if wrt == {"y"} and "shift" not in q and small and _has_kernels(work, w, channels):
            return self._vjp_kernel(_gradient_in_y, wrt, math.inf)
        if self.plain_only or style is None:
            return None
        tile = max(1, sizes.QUERIES // (channels if work.members == 1 else 8 * channels))
        sums = partial(backward.gradients, wrt, style)
        return self._vjp_kernel(sums, wrt, tile if work.cpu else math.inf)

    def _keeps_reciprocal(self, call: JVPCall) -> bool:
        """Whether the tangents are those of y alone, for so many values that it saves time."""
        w, (nodes, channels) = call.data["w"], call.data["y"].shape[-2:]
        queries = static_size(call.queries["t"].size)
        likely = Workload(jax.default_backend() == "cpu", queries, 1)  # if wrong, it is only slower
        return (
            call.tangents.keys() - call.queries.keys() == {"y"}
            and (self.orders, self.plain_only, type(w)) == (range(1), False, OnLine)
            and "reciprocal" not in call.queries
            and channels <= sizes.FEW_CHANNELS
            and queries >= sizes.FEW_QUERIES
            and queries * nodes > sizes.MANY_PAIRS
            and (self.for_cells or not cells.suit(likely, nodes, channels))
        )

    def jvp(self, call: JVPCall) -> ResultsAndTangents:
        bare, keep = replace(self, with_reciprocal=False), self._keeps_reciprocal(call)
        extended = replace(self, with_reciprocal=keep or self.with_reciprocal)
        out = call.bind(extended.with_slopes(call))
        in_tables = call.jvp_in_data(bare, **({"reciprocal": out[-1]} if keep else {}))
        values, tangents = out[: len(self.orders)], bare.tangents(call, out, in_tables)
        if self.with_reciprocal:
            return [*values, out[-1]], [*tangents, None]
        return values, tangents


@dataclass(frozen=True)
class _ExtendedCurve(Curve):
    """The operation follows the tangents itself, and this adds the other rules for the ends."""

    outside: Outside

    def __call__(self, t: Array, orders: range, **shift: Array) -> list[Array]:
        w = self.data["w"]

        def at(t: Array, orders: range) -> list[Array]:
            return Curve.__call__(self, t, orders, **shift)

        out = continued(at, t, w.x, orders, self.outside)
        return ends.with_digits(out, w, t, self.outside)


def interpolant(
    w: AnyWeights, y: Array, outside: Outside = FREE, plain_only: bool = False
) -> Curve:
    """r, for sorted real y of shape (n+1, channels)."""
    straight, others = outside.split("linear")
    operation = _Interpolant(range(1), plain_only=plain_only, straight=straight)
    return _ExtendedCurve(operation, {"w": _with_constant_scales(w), "y": y}, others)


@dataclass(frozen=True)
class _Amplification(Operation):
    def plain(self, work: Workload, w: AnyWeights, **_: object) -> Kernel:
        tile = matrix_tile(w.x.shape[0], work.cpu)
        return Kernel(lambda w, **at: [quotient.amplification(w, Place(**at))], tile)

    def forward(self, work: Workload, w: AnyWeights, **_: object) -> Kernel:
        style = _style(work, w, 1)
        if style is None or not isinstance(w, OnLine) or w.x.shape[0] < 2 * w.zeta.shape[1]:
            return self.plain(work, w)
        tile = sizes.QUERIES if work.cpu else math.inf
        return Kernel(lambda w, **at: [forward.amplification(w, Place(**at), style)], tile)


def _amplification(t: Array, shift: Array, w: AnyWeights) -> list[Array]:
    at = quotient.place(w, t, shift, many=static_size(t.size) > sizes.FEW_POINTS)
    return [abs(bind(_Amplification(), at._asdict(), w=_with_constant_scales(w))[0])]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Barycentric(Prepared):
    """An axis with its weights."""

    w: AnyWeights
    candidate: Index | None = None  # of the automatic choice; None where the caller chose

    def curve(self, y: Array, outside: Outside = FREE, plain_only: bool = False) -> Curve:
        return interpolant(self.w, y, outside, plain_only=plain_only)

    def basis(self, t: Array, orders: range, outside: Outside = FREE) -> list[Array]:
        def at(t: Array, orders: range) -> list[Array]:
            many = static_size(t.size) > sizes.FEW_POINTS
            return _basis_at(self.w, quotient.place(self.w, t, many=many), orders)

        end_slopes = partial(ends.slopes_of_basis, cast(OnLine, self.w))
        rows = continued(at, t, self.x, orders, outside, end_slopes=end_slopes)
        return ends.with_digits(rows, self.w, t, outside)

    def lebesgue(self, t: Array, shift: Array, outside: Outside = FREE) -> Array:
        inside = clip(t, self.x) if outside.has("linear") else t
        (out,) = as_primitive(_amplification, queries={"t": inside, "shift": shift}, w=self.w)
        if not outside.has("linear"):
            return out
        on_tangents = ends.lebesgue_of_tangents(cast(OnLine, self.w), t)
        return jnp.where(outside.mask(t, self.x, "linear"), on_tangents, out)

    def lebesgue_beyond(self, t: Array, outside: Outside) -> Array:
        return ends.lebesgue_beyond(self.w, t, outside)
