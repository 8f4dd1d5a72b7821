"""Jitted evaluation in the caller's terms: any dtype, axis, node order and sharding."""

import jax.numpy as jnp
from jax import Array

from jaxfh._api import methods
from jaxfh._api.node_set import Order
from jaxfh._axes.periodic import Prepared
from jaxfh._curves.extrapolation import RATIONAL, Outside, extend, with_fills
from jaxfh._curves.inversion import invert
from jaxfh._engine.arrays import from_columns, take, to_columns, working_dtype
from jaxfh._engine.sharding import around, jit_auto, spec_of
from jaxfh._inputs.fills import Fills
from jaxfh._local.ends import handed_over
from jaxfh._rational.paper_form import Weights, line_in_dtype
from jaxfh._rational.quotient import AnyWeights


@jit_auto("axis", spec=lambda y, axis, **_: around(y, axis, (None,)))
def in_order(y: Array, order: Array, axis: int) -> Array:
    """The values of the sorted nodes."""
    return take(y, order, axis)


@jit_auto("nu", "axis", "outside", spec=lambda t, y, axis, **_: around(y, axis, spec_of(t)))
def values_at(
    t: Array,
    w: Prepared,
    order: Order,
    y: Array,
    nu: int,
    axis: int,
    outside: Outside,
    fills: Fills,
) -> Array:
    """The nu-th derivative of the interpolant of y, in the dtype of the weights.

    `fills` take the place of the static fill values, which must be 0.
    """
    columns = take(to_columns(y, axis, w.x.dtype), order)
    outside, t = outside.for_queries(t), jnp.asarray(t, w.x.dtype)
    w, outside = handed_over(w, outside)
    out = extend(methods.interpolant(w, columns), t, w.x, nu, outside, y.dtype.kind == "c")
    out = out if nu else with_fills(out, t, w.x, outside, fills, y, axis)
    return from_columns(out, y, axis)


@jit_auto("nu", spec=lambda t, y, **_: around(y, 0, spec_of(t)))
def values_from_weights(t: Array, w: Weights, y: Array, nu: int) -> Array:
    """`values_at` for public weights."""
    line = line_in_dtype(w, working_dtype(t, w.x, y))
    return values_at(t, line, w.order, y, nu, 0, RATIONAL, (None, None))


@jit_auto("nu", spec=lambda t, **_: (*spec_of(t), None))
def basis_at(t: Array, w: Prepared, order: Order, nu: int) -> Array:
    """The nu-th derivative of the basis, with columns in the caller's order."""
    rows = methods.basis_rows(w, jnp.asarray(t, w.x.dtype), nu)
    return rows if order is None else take(rows, jnp.argsort(order), t.ndim)


@jit_auto("outside", spec=lambda v, **_: spec_of(v))
def inverse_at(v: Array, w: AnyWeights, order: Order, y: Array, outside: Outside) -> Array:
    """The t with r(t) = v, for real y of shape (n+1,)."""
    y = take(y, order).astype(w.x.dtype)
    return invert(methods.interpolant(w, y[:, None]), v, w.x, y, outside, "rational")
