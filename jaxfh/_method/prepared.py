"""An axis that a method has prepared, and its use in the caller's dtype, order and sharding."""

from dataclasses import dataclass
from typing import Self, cast

import jax.numpy as jnp
from jax import Array

from jaxfh._axes.arrangement import Permutation
from jaxfh._axes.axis import Axis
from jaxfh._curves.curve import Curve, Traits
from jaxfh._curves.extrapolation import FREE, Outside, filled
from jaxfh._curves.inversion import invert
from jaxfh._engine.arrays import from_columns, take, to_columns
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.sharding import around, jit_auto, spec_of
from jaxfh._pieces.band import Band


@dataclass(frozen=True)
class Prepared:
    """A pytree with all that a method can work out from the nodes alone, in NumPy or in JAX.

    Its methods take values in the order of the sorted nodes, as real columns.
    """

    axis: Axis
    order: Permutation

    @property
    def x(self) -> Array:
        """The sorted nodes, in the dtype of the work."""
        return cast(Array, self.axis.x)

    def curve(self, y: Array, outside: Outside = FREE, seldom: bool = False) -> Curve:
        """The curve through y, `continued`. It may run too `seldom` to repay a long compilation."""
        raise NotImplementedError

    def with_basis(self) -> Self:
        """The same, with all that the methods below need. They are only for a linear method."""
        return self

    def basis(self, t: Array, orders: range, outside: Outside = FREE) -> list[Array]:
        """Derivatives of the `continued` basis functions, for use within `as_primitive`."""
        raise NotImplementedError

    def lebesgue(self, t: Array, shift: Array, outside: Outside = FREE) -> Array:
        """The Lebesgue function at t + shift."""
        raise NotImplementedError

    def banded(self) -> Band | None:
        """The basis as pieces, if it is piecewise."""
        return None


@jit_auto("axis", spec=lambda y, axis, **_: around(y, axis, (None,)))
def in_order(y: Array, order: Array, axis: int) -> Array:
    """The values of the sorted nodes."""
    return take(y, order, axis)


@jit_auto("nu", "axis", "outside", spec=lambda t, y, axis, **_: around(y, axis, spec_of(t)))
def values_at(t: Array, nodes: Prepared, y: Array, nu: int, axis: int, outside: Outside) -> Array:
    """The nu-th derivative of the curve through y."""
    columns = take(to_columns(y, axis, nodes.x.dtype), nodes.order)
    outside, t = outside.for_queries(t), jnp.asarray(t, nodes.x.dtype)
    (out,) = nodes.curve(columns, outside)(t, range(nu, nu + 1))
    return from_columns(filled(out, None if nu else y, (t, nodes.x, outside)), y, axis)


def _rows(nu: int, outside: Outside, t: Array, nodes: Prepared) -> list[Array]:
    return nodes.basis(t, range(nu, nu + 1), outside)


@jit_auto("nu", "outside", spec=lambda t, **_: (*spec_of(t), None))
def basis_at(t: Array, nodes: Prepared, nu: int, outside: Outside) -> Array:
    """The nu-th derivative of the basis, with columns in the caller's order."""
    queries = {"t": jnp.asarray(t, nodes.x.dtype)}
    (rows,) = as_primitive(_rows, nu, outside, queries=queries, nodes=nodes)
    return rows if nodes.order is None else take(rows, jnp.argsort(nodes.order), t.ndim)


@jit_auto("outside", "traits", spec=lambda v, **_: spec_of(v))
def inverse_at(v: Array, nodes: Prepared, y: Array, outside: Outside, traits: Traits) -> Array:
    """The t at which the curve through real y of shape (n+1,) is v."""
    y = take(y, nodes.order).astype(nodes.x.dtype)
    return invert(nodes.curve(y[:, None]), v, nodes.x, y, outside, traits)
