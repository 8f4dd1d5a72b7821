"""Jitted evaluation in the caller's terms: any dtype, axis, node order and sharding."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxfh._arrays import from_columns, real_dtype, result_dtype, take, to_columns
from jaxfh._barycentric import basis_derivatives
from jaxfh._extrapolation import extend
from jaxfh._interpolant import interpolant
from jaxfh._options import Extrapolate
from jaxfh._sharding import around, spec_of, with_auto_axes
from jaxfh._weights import Weights, in_dtype


@partial(jax.jit, static_argnums=(3, 4, 5))
def values_at(
    t: Array, w: Weights, y: Array, nu: int, axis: int, extrapolate: Extrapolate
) -> Array:
    """The nu-th derivative of the interpolant of y."""
    dtype = result_dtype(t, w.x, y)

    def compute(t: Array, w: Weights, y: Array) -> Array:
        w = in_dtype(w, real_dtype(dtype))
        columns = take(to_columns(y, axis, w.x.dtype), w.order)
        t = jnp.asarray(t, w.x.dtype)
        out = extend(lambda t, nu: interpolant(t, w, columns, nu), t, w.x, nu, extrapolate)
        return from_columns(out, y, axis)

    return with_auto_axes(compute, around(y, axis, spec_of(t)), t, w, y)


def sorted_basis(t: Array, w: Weights, nu: int, extrapolate: Extrapolate = True) -> Array:
    """The basis at t, which has the dtype of the weights, with columns in ascending order."""
    return extend(
        lambda t, nu: basis_derivatives(t, w, range(nu, nu + 1))[0], t, w.x, nu, extrapolate
    )


@partial(jax.jit, static_argnums=2)
def basis_at(t: Array, w: Weights, nu: int) -> Array:
    """The nu-th derivative of the basis, with columns in the caller's order."""

    def compute(t: Array, w: Weights) -> Array:
        w = in_dtype(w, result_dtype(t, w.x))
        return sorted_basis(jnp.asarray(t, w.x.dtype), w, nu)[..., jnp.argsort(w.order)]

    return with_auto_axes(compute, (*spec_of(t), None), t, w)
