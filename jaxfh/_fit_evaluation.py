"""Jitted fits in the caller's terms: any dtype, shape, node order and sharding."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh import _least_squares
from jaxfh._arrays import (
    dot,
    from_columns,
    namespace,
    nan_unless,
    real_dtype,
    result_dtype,
    to_columns,
)
from jaxfh._evaluation import sorted_basis
from jaxfh._least_squares import Design
from jaxfh._loops import map_tiles
from jaxfh._options import Extrapolate
from jaxfh._sharding import spec_of, with_auto_axes
from jaxfh._weights import Weights, in_dtype

_STRETCH = 3  # nodes in a row with no observation on either side, that count as a hole


def coverage(x: Any, t: Any) -> tuple[Any, Any]:
    """The number of distinct t, and for each node whether a hole starts at it."""
    xp = namespace(t)
    t = xp.sort(t.ravel())
    far = xp.full(1, np.inf, x.dtype)
    beyond = xp.concatenate([-far, x, far])
    before = xp.searchsorted(t, beyond[: -_STRETCH - 1], "right")
    return 1 + (xp.diff(t) > 0).sum(), before == xp.searchsorted(t, beyond[_STRETCH + 1 :], "left")


def _design(
    w: Weights, t: Array, sigma: Array, smoothing: Array, dtype: Any
) -> tuple[Design, Array]:
    """The flattened problem, and whether it is valid and covers the nodes."""
    w = in_dtype(w, real_dtype(dtype))
    t, sigma, smoothing = (jnp.asarray(a, w.x.dtype) for a in (t, sigma, smoothing))
    distinct, holes = coverage(*jax.lax.stop_gradient((w.x, t)))
    covered = (smoothing > 0) | ((smoothing == 0) & (distinct >= len(w.x)) & ~holes.any())
    valid = (jnp.isfinite(sigma) & (sigma > 0)).all()
    design = Design(w, t.ravel(), jnp.broadcast_to(sigma, t.shape).ravel(), smoothing)
    return design, covered & valid


@jax.jit
def fitted(*arguments: Any) -> tuple[Array, Array]:
    """y, and whether it is determined, from (w, t, sigma, smoothing, observed)."""

    def compute(
        w: Weights, t: Array, sigma: Array, smoothing: Array, observed: Array
    ) -> tuple[Array, Array]:
        dtype = result_dtype(w.x, t, sigma, smoothing, observed)
        flat = observed.reshape(t.size, *observed.shape[t.ndim :])
        if sigma.ndim > t.ndim:  # each channel is a problem of its own

            def channel(sigma: Array, observed: Array) -> tuple[Array, Array]:
                return compute(w, t.ravel(), sigma, smoothing, observed)

            y, ok = jax.vmap(channel, 1, (1, 0))(*(a.reshape(t.size, -1) for a in (sigma, flat)))
            return y.reshape(len(y), *flat.shape[1:]), ok.all()
        design, ok = _design(w, t, sigma, smoothing, dtype)
        y, full_rank = _least_squares.solve(design, to_columns(flat, 0, design.t.dtype))
        y = y[jnp.argsort(w.order)] * nan_unless(ok & full_rank, y.dtype)
        return from_columns(y, flat, 0), ok & full_rank

    return with_auto_axes(compute, (), *arguments)


@jax.jit
def covariance(*arguments: Any) -> tuple[Array, Array]:
    """The covariance of y, and whether it is determined, from (w, t, sigma, smoothing)."""

    def compute(w: Weights, t: Array, sigma: Array, smoothing: Array) -> tuple[Array, Array]:
        design, ok = _design(w, t, sigma, smoothing, result_dtype(w.x, t, sigma, smoothing))
        matrix, full_rank = _least_squares.covariance(design)
        back = jnp.argsort(w.order)
        matrix = (matrix + matrix.T)[back][:, back] / 2
        return matrix * nan_unless(ok & full_rank, matrix.dtype), ok & full_rank

    return with_auto_axes(compute, (), *arguments)


@partial(jax.jit, static_argnums=(3, 4))
def standard_error(t: Array, w: Weights, matrix: Array, nu: int, extrapolate: Extrapolate) -> Array:
    """The square root of basis · matrix · basis at each t."""

    def compute(t: Array, w: Weights, matrix: Array) -> Array:
        w = in_dtype(w, result_dtype(t, w.x, matrix))
        matrix = matrix[w.order][:, w.order].astype(w.x.dtype)

        def tile(t: Array) -> Array:
            rows = sorted_basis(t, w, nu, extrapolate)
            return jnp.sqrt((dot(rows, matrix) * rows).sum(-1))

        return map_tiles(tile, jnp.asarray(t, w.x.dtype), size=4096)

    return with_auto_axes(compute, spec_of(t), t, w, matrix)
