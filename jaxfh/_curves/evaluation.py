"""Jitted evaluation in the caller's terms: any dtype, axis, node order and sharding."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh import _kernels
from jaxfh._formula.extrapolation import RATIONAL, Outside, extend
from jaxfh._formula.inversion import invert
from jaxfh._formula.quotient import AnyWeights
from jaxfh._inputs.fills import Fills
from jaxfh._jax.arrays import from_columns, take, to_columns, working_dtype
from jaxfh._jax.sharding import around, spec_of, with_auto_axes
from jaxfh._nodes.paper_form import Weights, line_in_dtype


@partial(jax.jit, static_argnums=2)
def in_order(y: Array, order: Array, axis: int) -> Array:
    """The values of the sorted nodes."""
    return with_auto_axes(lambda y, order: take(y, order, axis), around(y, axis, (None,)), y, order)


@partial(jax.jit, static_argnums=(4, 5, 6))
def values_at(
    t: Array,
    w: AnyWeights,
    order: Any,
    y: Array,
    nu: int,
    axis: int,
    outside: Outside,
    fills: Fills = (None, None),
) -> Array:
    """The nu-th derivative of the interpolant of y, in the dtype of the weights.

    `fills` take the place of the static fill values, which must be 0.
    """

    def compute(t: Array, w: AnyWeights, order: Any, y: Array, fills: Fills) -> Array:
        columns = take(to_columns(y, axis, w.x.dtype), order)
        rules, t = outside.for_queries(t), jnp.asarray(t, w.x.dtype)
        out = extend(_kernels.interpolant(w, columns), t, w.x, nu, rules, y)
        for side, fill in enumerate(fills):
            if fill is not None and nu == 0:
                row = _as_columns(fill, y, axis, out.dtype)[(None,) * t.ndim]
                out = jnp.where(rules.masks(t, w.x)[side][..., None], row, out)
        return from_columns(out, y, axis)

    return with_auto_axes(compute, around(y, axis, spec_of(t)), t, w, order, y, fills)


def _as_columns(fill: Array, y: Array, axis: int, dtype: np.dtype) -> Array:
    """A scalar, or one value for each channel of y, as a row of `to_columns(y)`."""
    kind = np.result_type(dtype, np.complex64) if y.dtype.kind == "c" else dtype
    row = jnp.broadcast_to(fill.astype(kind), (1, *y.shape[:axis], *y.shape[axis + 1 :]))
    return to_columns(row, 0, dtype)[0]


@partial(jax.jit, static_argnums=3)
def values_from_weights(t: Array, w: Weights, y: Array, nu: int) -> Array:
    """`values_at` for public weights."""
    line = with_auto_axes(partial(line_in_dtype, dtype=working_dtype(t, w.x, y)), (), w)
    return values_at(t, line, w.order, y, nu, 0, RATIONAL)


@partial(jax.jit, static_argnums=3)
def basis_at(t: Array, w: AnyWeights, order: Any, nu: int) -> Array:
    """The nu-th derivative of the basis, with columns in the caller's order."""

    def compute(t: Array, w: AnyWeights, order: Any) -> Array:
        rows = _kernels.basis_rows(w, jnp.asarray(t, w.x.dtype), nu)
        return rows if order is None else take(rows, jnp.argsort(order), t.ndim)

    return with_auto_axes(compute, (*spec_of(t), None), t, w, order)


@partial(jax.jit, static_argnums=4)
def inverse_at(v: Array, w: AnyWeights, order: Any, y: Array, outside: Outside) -> Array:
    """The t with r(t) = v, for real y of shape (n+1,)."""

    def compute(v: Array, w: AnyWeights, order: Any, y: Array) -> Array:
        y = take(y, order).astype(w.x.dtype)
        return invert(_kernels.interpolant(w, y[:, None]), v, w.x, y, outside)

    return with_auto_axes(compute, spec_of(v), v, w, order, y)
