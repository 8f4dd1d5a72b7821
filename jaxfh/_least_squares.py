"""Weighted, smoothed least squares for the values at sorted nodes.

The solution comes from a QR factorisation that takes the observations a tile at a time.
Its derivatives come from the normal equations, with that factor as their solver.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxfh._arrays import with_value
from jaxfh._evaluation import sorted_basis
from jaxfh._interpolant import interpolant
from jaxfh._loops import Tiling, scan
from jaxfh._weights import Weights

_ROWS = 4096


class Design(NamedTuple):
    """All of the problem but the observed values."""

    w: Weights
    t: Array  # (m,)
    sigma: Array  # (m,)
    smoothing: Array  # ()


def _roughness(x: Array, y: Array) -> Array:
    """2h² times the second divided differences: y[j−1] − 2y[j] + y[j+1] on an even grid."""
    gaps = jnp.diff(x)[:, None] * ((len(x) - 1) / (x[-1] - x[0] if len(x) > 1 else 1))
    return 2 * jnp.diff(jnp.diff(y, axis=0) / gaps, axis=0) / (gaps[1:] + gaps[:-1])


def _downhill(design: Design, observed: Array | float, y: Array) -> Array:
    """Minus half the gradient of the objective, which is 0 at the solution."""
    w, t, sigma, smoothing = design

    def model(y: Array) -> tuple[Array, Array]:
        return interpolant(t, w, y, 0), _roughness(w.x, y)

    fitted, rough = model(y)
    misfit = (observed - fitted) / sigma[:, None] / sigma[:, None]
    return jax.linear_transpose(model, y)((misfit, -smoothing * rough))[0]


def _triangle(design: Design, observed: Array) -> tuple[Array, Array]:
    """R and Qᵀ · observed of the weighted problem, as constants."""
    (w, t, sigma, smoothing), observed = lax.stop_gradient((design, observed))
    count, channels = len(w.x), observed.shape[1]
    penalty = jnp.sqrt(smoothing) * _roughness(w.x, jnp.eye(count, dtype=t.dtype))
    top = jnp.pad(penalty, ((0, count - len(penalty)), (0, channels)))

    def absorb(top: Array, tile: list[Array]) -> tuple[Array, None]:
        t, weight, observed = (array[0] for array in tile)
        rows = jnp.concatenate([sorted_basis(t, w, 0), observed], 1) * weight[:, None]
        return jnp.linalg.qr(jnp.concatenate([top, rows]), "r")[:count], None

    tiling = Tiling.plan(t.shape, max(_ROWS, 2 * count), devices=1)
    # A NaN returns with the residual, in its own channel only.
    tiles = [
        tiling.split(t),
        tiling.split(1 / sigma, "constant"),
        tiling.split(jnp.nan_to_num(observed)),
    ]
    top, _ = scan(absorb, top, tiles)
    return top[:, :count], top[:, count:]


def _has_full_rank(r: Array) -> Array:
    """Whether every column of R stands clear of the others' span, beyond rounding."""
    inverse = solve_triangular(r / jnp.abs(r).max(0, keepdims=True), jnp.eye(len(r), dtype=r.dtype))
    return jnp.abs(inverse).max() < 0.01 / np.finfo(r.dtype).eps


def _solve_normal(design: Design, r: Array, right_side: Array) -> Array:
    return lax.custom_linear_solve(
        lambda y: -_downhill(design, 0.0, y),
        right_side,
        lambda _, b: cho_solve((r, False), b),
        symmetric=True,
    )


def solve(design: Design, observed: Array) -> tuple[Array, Array]:
    """The best y for real columns of observations, and whether rounding leaves it determined."""
    r, projected = _triangle(design, observed)
    y = solve_triangular(r, projected)
    # One Newton step solves a quadratic problem from anywhere, so it has every derivative of
    # the solution. Its value is about 0, and is dropped because QR's is more accurate.
    step = _solve_normal(design, r, _downhill(design, observed, y))
    return with_value(y, step), _has_full_rank(r)


def covariance(design: Design) -> tuple[Array, Array]:
    """The inverse of the normal matrix, and whether rounding leaves it determined."""
    r, _ = _triangle(design, jnp.zeros((len(design.t), 0), design.t.dtype))
    return _solve_normal(design, r, jnp.eye(len(r), dtype=r.dtype)), _has_full_rank(r)
