"""An axis with its weights, and the curves and the basis that it gives."""

from dataclasses import dataclass
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._curves.curve import Curve
from jaxfh._curves.extrapolation import FREE, Outside, clip, continued
from jaxfh._engine import sizes
from jaxfh._engine.arrays import Index, only, static_size
from jaxfh._engine.primitive import bind
from jaxfh._engine.wrapping import as_primitive
from jaxfh._method import Prepared
from jaxfh._rational import ends, quotient
from jaxfh._rational.kernels.dispatch import Amplification, Interpolating, basis_rows
from jaxfh._rational.quotient import Place
from jaxfh._rational.weights import AnyWeights, OnLine


def _with_constant_scales(w: AnyWeights) -> AnyWeights:
    """The same weights, with no derivatives in the scales that no result depends on."""
    names = ("units", "size", "per_unit") if isinstance(w, OnLine) else ("period", "closed")
    return w._replace(**{name: lax.stop_gradient(getattr(w, name)) for name in names})


@dataclass(frozen=True)
class ExtendedCurve(Curve):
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
    operation = Interpolating(only(0), plain_only=plain_only, straight=straight)
    return ExtendedCurve(operation, data={"w": _with_constant_scales(w), "y": y}, outside=others)


def _place(w: AnyWeights, t: Array, shift: Array | None = None) -> Place:
    return quotient.place(w, t, shift, many=static_size(t.size) > sizes.FEW_POINTS)


def _amplification(t: Array, shift: Array, w: AnyWeights) -> list[Array]:
    (signed,) = bind(Amplification(), _place(w, t, shift)._asdict(), w=_with_constant_scales(w))
    return [abs(signed)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Barycentric(Prepared):
    """An axis with its weights."""

    w: AnyWeights
    candidate: Index | None = None  # that the nodes decided on; None where the caller did

    def curve(self, y: Array, outside: Outside = FREE, plain_only: bool = False) -> Curve:
        return interpolant(self.w, y, outside, plain_only)

    def basis(self, t: Array, orders: range, outside: Outside = FREE) -> list[Array]:
        def at(t: Array, orders: range) -> list[Array]:
            return basis_rows(self.w, _place(self.w, t), orders)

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
