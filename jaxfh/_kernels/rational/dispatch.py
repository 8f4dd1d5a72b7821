"""The interpolant and the Lebesgue function: which kernel serves which work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
from jax import Array, lax

from jaxfh._formula import quotient
from jaxfh._formula.periodic import Circle, merge_repeat
from jaxfh._formula.quotient import AnyWeights, Place
from jaxfh._formula.weights import Line
from jaxfh._jax.arrays import dot, total
from jaxfh._kernels import search, sizes
from jaxfh._kernels.curve import Curve
from jaxfh._kernels.generic import as_primitive
from jaxfh._kernels.orders import Derivatives, by_autodiff
from jaxfh._kernels.piecewise import one_query
from jaxfh._kernels.rational import backward, forward
from jaxfh._kernels.rational.fractions import materialise_pair
from jaxfh._kernels.rational.runs import scaled
from jaxfh._kernels.sizes import matrix_tile
from jaxfh._kernels.workarounds import hide_constants
from jaxfh._primitive import JVPCall, Kernel, Operation, Workload, bind
from jaxfh._primitive.tiling import static_size

_HIGHEST_E = 8  # for which the ends' products are written out


def _suits_fractions(work: Workload, w: Any, channels: int) -> bool:
    if not isinstance(w, Line) or w.zeta.shape[0] > _HIGHEST_E or w.x.shape[0] < 2:
        return False
    maybe_sharded = math.gcd(channels, work.devices) > 2  # channels would be gathered
    columns = channels * (work.members if work.shared else 1)
    return 0 < columns <= sizes.FEW_CHANNELS and not maybe_sharded


def _tuned(work: Workload, w: Any, channels: int, weight: int = 1) -> bool:
    """Whether to add up fractions channel by channel, and not to form the matrix of terms.

    A kernel that is cheap to compile pays off sooner, and gives each pair a greater `weight`.
    """
    if not _suits_fractions(work, w, channels):
        return False
    if not work.cpu:
        return work.queries > 1
    pairs = work.queries * work.members * w.x.shape[0]
    return work.queries >= sizes.FEW_QUERIES and weight * pairs > sizes.FEW_PAIRS


def _steady(w: AnyWeights) -> AnyWeights:
    """The same weights, with no derivatives in the scales that the result does not depend on."""
    names = ("units", "per_unit") if isinstance(w, Line) else ("period", "closed")
    return w._replace(**{name: lax.stop_gradient(getattr(w, name)) for name in (*names, "uneven")})


def _locate(w: AnyWeights, t: Array, shift: Array | None = None) -> Place:
    """`quotient.place`, in less than linear time."""
    return quotient.place(w, t, shift, search.nearest)


def basis(w: AnyWeights, t: Array, orders: range, shift: Array | None = None) -> list[Array]:
    """Derivatives of the basis functions, for use inside a sealed function."""
    at = _locate(w, t, shift)
    rows = by_autodiff(partial(quotient.basis, w), w, at, orders)
    return [merge_repeat(w, a, -1) for a in rows] if isinstance(w, Circle) else rows


@dataclass(frozen=True)
class Interpolant(Derivatives):
    """Derivatives of r.

    A gradient in y is faster if the forward pass keeps the `reciprocal` of the quotient's
    denominator for it. The two passes have different tiles, and so may anchor a query at
    different nodes. What is kept is therefore 1/Σ w_j/(t − x_j), without the anchor's factor δ.
    """

    linear = frozenset({"y"})
    with_reciprocal: bool = False  # as a further result, which has no derivatives
    plain_only: bool = False  # whether it is seldom run, and not worth compiling a tuned kernel for

    def results(self, **operands: Any) -> list[jax.ShapeDtypeStruct]:
        t, y = operands["t"], operands["y"]
        values = [jax.ShapeDtypeStruct(y.shape[1:], y.dtype)] * len(self.orders)
        return values + [t] * self.with_reciprocal

    def plain(self, work: Workload, **operands: Any) -> Kernel:
        nodes, channels = operands["y"].shape
        by_basis = channels > 1 or work.shared

        def function(t: Array, w: Any, y: Array, shift: Any = None, **_: Any) -> list[Array]:
            at = _locate(w, t, shift)
            if by_basis:
                out = [dot(rows, y) for rows in basis(w, t, self.orders, shift)]
            else:
                y = merge_repeat(w, y, 0) if isinstance(w, Circle) else y
                out = by_autodiff(partial(quotient.value, w, y), w, at, self.orders)
            out = [a + quotient.zero_or_nan(y) for a in out]
            if self.with_reciprocal:
                out.append(scaled(w, at).offset / total(quotient.terms(w, at)))
            return out

        return Kernel(function, matrix_tile(nodes, work.cpu))

    def forward(self, work: Workload, **operands: Any) -> Kernel:
        w, channels = operands["w"], operands["y"].shape[1]
        values = self.orders == range(1) and "shift" not in operands and not self.with_reciprocal
        if values and work.single and _suits_fractions(work, w, channels):
            return Kernel(lambda t, w, y, **_: [one_query.value(w, y, t)])
        leanest = values and channels == 1
        if self.plain_only or not _tuned(work, w, channels, 8 if leanest else 1):
            return self.plain(work, **operands)

        def function(t: Array, w: Line, y: Array, shift: Any = None, **_: Any) -> list[Array]:
            w, y = hide_constants((w, y))
            out, reciprocal = forward.derivatives(w, y, t, shift, self.orders, work.cpu, not values)
            out = out + [reciprocal] * self.with_reciprocal
            if work.cpu and channels == 1 and len(out) == 2:
                first, second = materialise_pair([a.reshape(t.shape) for a in out])
                return [first[:, None], second.reshape(out[1].shape)]
            return out

        tile = sizes.QUERIES * (8 if leanest else 1)  # by their temporaries
        return Kernel(function, tile if work.cpu else math.inf)

    def vjp(self, work: Workload, wrt: frozenset[str], **operands: Any) -> Kernel | None:
        channels = operands["y"].shape[1]
        alone = work.single and self.orders == range(1) and "shift" not in operands
        if alone and wrt == {"y"} and _suits_fractions(work, operands["w"], channels):
            return Kernel(lambda out, t, w, **_: {"y": one_query.basis(w, t)[:, None] * out[0]})
        if self.plain_only or self.orders != range(1) or not _tuned(work, operands["w"], channels):
            return None
        if not wrt <= {"y", "w.x", "w.zeta", "w.xi", "w.eta"}:
            return None

        def function(
            cotangents: Sequence[Array],
            t: Array,
            w: Line,
            y: Array,
            shift: Any = None,
            reciprocal: Any = None,
        ) -> dict[str, Array]:
            w, y = hide_constants((w, y))
            return backward.gradients(w, y, t, shift, reciprocal, cotangents[0], wrt, work.cpu)

        tile = max(1, sizes.QUERIES // (channels if work.members == 1 else 8 * channels))
        return Kernel(function, tile if work.cpu else math.inf)

    def jvp(self, call: JVPCall) -> tuple[list[Array], list[Array | None]]:
        own, count = replace(self, with_reciprocal=False), len(self.orders)
        moving = call.tangents.keys() - call.queries.keys()
        many = static_size(call.queries["t"].size) >= sizes.FEW_QUERIES
        keep = moving == {"y"} and self.orders == range(1) and many
        keep = keep and "reciprocal" not in call.queries and isinstance(call.tables["w"], Line)
        keep = keep and call.tables["y"].shape[-1] <= sizes.FEW_CHANNELS and not self.plain_only
        out = call.bind(
            replace(self, with_reciprocal=keep or self.with_reciprocal).with_slopes(call)
        )
        kept = {"reciprocal": out[-1]} if keep else {}
        tangents = own.tangents(call, out, call.jvp_in_tables(own, **kept))
        if self.with_reciprocal:
            return [*out[:count], out[-1]], [*tangents, None]
        return out[:count], tangents


def interpolant(w: AnyWeights, y: Array, plain_only: bool = False) -> Curve:
    """r, for sorted real y of shape (n+1, channels). It also takes a `shift` to add to t."""
    return Curve(Interpolant(range(1), plain_only=plain_only), {"w": _steady(w), "y": y})


def _rows(nu: int, t: Array, w: AnyWeights) -> list[Array]:
    return basis(w, t, range(nu, nu + 1))


def basis_rows(w: AnyWeights, t: Array, nu: int) -> Array:
    """The nu-th derivatives of the basis functions, of shape t.shape + (n+1,)."""
    return as_primitive(_rows, nu, queries={"t": t}, w=_steady(w))[0]


@dataclass(frozen=True)
class _Amplification(Operation):
    def results(self, **operands: Any) -> list[jax.ShapeDtypeStruct]:
        return [operands["delta"]]

    def plain(self, work: Workload, **operands: Any) -> Kernel:
        tile = matrix_tile(operands["w"].x.shape[0], work.cpu)
        return Kernel(lambda k, delta, w: [quotient.amplification(w, Place(k, delta))], tile)

    def forward(self, work: Workload, **operands: Any) -> Kernel:
        w = operands["w"]
        if not _tuned(work, w, 1) or w.x.shape[0] < 2 * w.zeta.shape[1]:
            return self.plain(work, **operands)
        return Kernel(
            lambda k, delta, w: [
                forward.amplification(hide_constants(w), Place(k, delta), work.cpu)
            ],
            sizes.QUERIES if work.cpu else math.inf,
        )


def amplification(w: AnyWeights, at: Place) -> Array:
    """`quotient.amplification`."""
    return bind(_Amplification(), at._asdict(), w=_steady(w))[0]


def _lebesgue(t: Array, shift: Array, w: AnyWeights) -> list[Array]:
    return [abs(amplification(w, _locate(w, t, shift)))]


def lebesgue(w: AnyWeights, t: Array, shift: Array) -> Array:
    """The Lebesgue function at t + shift."""
    return as_primitive(_lebesgue, queries={"t": t, "shift": shift}, w=w)[0]
