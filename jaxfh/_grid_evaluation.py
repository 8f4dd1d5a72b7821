"""Jitted evaluation of a tensor product, at scattered points or on another grid."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxfh._arrays import dot, from_columns, real_dtype, result_dtype, take, to_columns
from jaxfh._evaluation import sorted_basis, values_at
from jaxfh._loops import map_tiles
from jaxfh._options import Extrapolate
from jaxfh._sharding import spec_of, with_auto_axes
from jaxfh._weights import Weights, in_dtype

_TILE = 2**19  # numbers in the largest temporary array of a tile of points


@partial(jax.jit, static_argnums=(3, 4))
def at_points(
    points: Array, weights: list[Weights], values: Array, nu: tuple[int, ...], mode: Extrapolate
) -> Array:
    """Contract the values with each axis's basis, for a tile of points at a time."""
    dtype = real_dtype(result_dtype(points, values, *(w.x for w in weights)))
    ndim = len(weights)

    def compute(points: Array, weights: list[Weights], values: Array) -> Array:
        weights = [in_dtype(w, dtype) for w in weights]
        flat = jax.lax.collapse(values, 0, ndim)
        columns = to_columns(flat, 0, dtype)
        table = columns.reshape(*values.shape[:ndim], columns.shape[1])
        for axis, w in enumerate(weights):
            table = take(table, w.order, axis)

        def tile(*ts: Array) -> Array:
            first, *rest = (sorted_basis(*args, mode) for args in zip(ts, weights, nu, strict=True))
            out = dot(first, jax.lax.collapse(table, 1))
            for rows in rest:
                out = out.reshape(*rows.shape, out.shape[-1] // rows.shape[-1])
                out = jnp.einsum("...j,...jc->...c", rows, out, precision="highest")
            return out

        size = max(32, _TILE // max(table.size // len(table), *table.shape))
        out = map_tiles(tile, *jnp.unstack(points.astype(dtype), axis=-1), size=size)
        return from_columns(out, flat, 0)

    spec = spec_of(points)[:-1] + (None,) * (values.ndim - ndim)
    return with_auto_axes(compute, spec, points, weights, values)


@partial(jax.jit, static_argnums=(3, 4))
def on_grid(
    ts: list[Array], weights: list[Weights], values: Array, nu: tuple[int, ...], mode: Extrapolate
) -> Array:
    """Interpolate along one axis after another."""
    values = values.astype(result_dtype(*ts, values, *(w.x for w in weights)))
    for axis in reversed(range(len(weights))):
        values = values_at(ts[axis], weights[axis], values, nu[axis], axis, mode)
    return values
