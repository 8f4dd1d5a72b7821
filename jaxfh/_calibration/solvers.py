"""Jitted fits in the caller's terms: any dtype, shape, node order and sharding."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh import _kernels
from jaxfh._calibration import least_squares
from jaxfh._calibration.least_squares import Design
from jaxfh._formula import periodic
from jaxfh._formula.extrapolation import Outside, continued, filled
from jaxfh._formula.quotient import AnyWeights
from jaxfh._jax.arrays import (
    dot,
    from_columns,
    namespace,
    nan_unless,
    power_of_two,
    take,
    to_columns,
)
from jaxfh._jax.sharding import spec_of, with_auto_axes

_STRETCH = 3  # nodes in a row with no observation on either side, that count as a hole


def coverage(w: AnyWeights, t: Any) -> tuple[Any, Any, Any]:
    """The numbers of distinct t and of unknowns, and for each node whether a hole starts at it."""
    xp, x, unknowns = namespace(t), w.x, len(w.x)
    far = xp.full(1, np.inf, x.dtype)
    beyond, t = xp.concatenate([-far, x, far]), t.ravel()
    if isinstance(w, periodic.Circle):
        t, unknowns = periodic.wrap(t, x[0], w.period), unknowns - w.closed

    def count_before(side: str) -> Any:
        places = xp.searchsorted(beyond, t, side)
        if xp is np:
            return np.bincount(places, minlength=len(beyond) + 1).cumsum()[:-1]
        return jnp.bincount(places, length=len(beyond)).cumsum()

    holes = count_before("left")[: -_STRETCH - 1] == count_before("right")[_STRETCH + 1 :]
    if isinstance(w, periodic.Circle):  # a hole across the seam is left to the test of rank
        index = xp.arange(len(holes))
        holes &= (index > 0) & (index < len(holes) - 1)
    return 1 + (xp.diff(xp.sort(t)) > 0).sum(), unknowns, holes


def _is_sound(design: Design) -> Array:
    """Whether the problem is valid, and covers the nodes."""
    w, t, sigma, smoothing, _ = lax.stop_gradient(design)
    distinct, unknowns, holes = coverage(w, t)
    covered = (smoothing > 0) | ((smoothing == 0) & (distinct >= unknowns) & ~holes.any())
    return covered & (jnp.isfinite(sigma) & (sigma > 0)).all() & jnp.isfinite(smoothing)


def _design(w: AnyWeights, t: Array, sigma: Array, smoothing: Array) -> Design:
    given = max(float(np.finfo(a.dtype).eps) for a in (t, w.x))
    t, sigma, smoothing, eps = (jnp.asarray(a, w.x.dtype) for a in (t, sigma, smoothing, given))
    return Design(w, t.ravel(), jnp.broadcast_to(sigma, t.shape).ravel(), smoothing, eps)


def _back(order: Any) -> Any:
    return None if order is None else jnp.argsort(order)


def _fitted(design: Design, observed: Array) -> list[Array]:
    y, full_rank = least_squares.solve(design, observed)
    return [y * nan_unless(_is_sound(design) & full_rank, y.dtype)]


@jax.jit
def fitted(*arguments: Any) -> Array:
    """y, or NaN if it is not determined, from (w, order, t, sigma, smoothing, observed)."""

    def compute(
        w: Any, order: Any, t: Array, sigma: Array, smoothing: Array, observed: Array
    ) -> Array:
        flat = observed.reshape(t.size, *observed.shape[t.ndim :])
        if sigma.ndim > t.ndim:  # each channel is a problem of its own

            def channel(sigma: Array, observed: Array) -> Array:
                return compute(w, order, t.ravel(), sigma, smoothing, observed)

            y = jax.vmap(channel, 1, 1)(*(a.reshape(t.size, -1) for a in (sigma, flat)))
            return y.reshape(len(y), *flat.shape[1:])
        design = _design(w, t, sigma, smoothing)
        (y,) = _kernels.as_primitive(
            _fitted, design=design, observed=to_columns(flat, 0, w.x.dtype)
        )
        return from_columns(take(y, _back(order)), flat, 0)

    return with_auto_axes(compute, (), *arguments)


def _covariance(design: Design) -> list[Array]:
    matrix, unit, full_rank = least_squares.covariance(design)
    return [(matrix + matrix.T) / 2 * nan_unless(_is_sound(design) & full_rank, unit.dtype), unit]


@jax.jit
def covariance(*arguments: Any) -> tuple[Array, Array, Array]:
    """The covariance of y, from (w, order, t, sigma, smoothing), and its two factors.

    It is a matrix times the square of a unit, and NaN where that product leaves the range.
    """

    def compute(w: Any, order: Any, t: Array, sigma: Array, smoothing: Array) -> tuple[Array, ...]:
        matrix, unit = _kernels.as_primitive(_covariance, design=_design(w, t, sigma, smoothing))
        matrix = take(take(matrix, _back(order)), _back(order), 1)
        product, info = lax.optimization_barrier(matrix * unit) * unit, np.finfo(unit.dtype)
        variances = jnp.diagonal(product)
        # Entries that are flushed to 0 must be negligible beside the variances.
        fits = (variances > float(info.tiny / info.eps**0.5)) & (variances <= float(info.max))
        return product * nan_unless(fits.all(), unit.dtype), matrix, unit

    return with_auto_axes(compute, (), *arguments)


def _deviation(nu: int, outside: Outside, t: Array, w: AnyWeights, matrix: Array) -> list[Array]:
    rows = continued(partial(_kernels.basis, w), t, w.x, nu, outside)
    size, unit = power_of_two(jnp.abs(rows).max(-1)), power_of_two(jnp.sqrt(jnp.abs(matrix).max()))
    rows = rows / size[..., None]
    variance = (dot(rows, matrix / unit / unit) * rows).sum(-1)
    root = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return [(root * size * unit)[..., None]]


@partial(jax.jit, static_argnums=(4, 5))
def standard_error(t: Array, w: Any, order: Any, matrix: Array, nu: int, outside: Outside) -> Array:
    """The square root of basis · matrix · basis at each t. A fill value has no uncertainty."""
    rules = outside.for_queries(t)

    def compute(t: Array, w: AnyWeights, order: Any, matrix: Array) -> Array:
        t, matrix = jnp.asarray(t, w.x.dtype), take(take(matrix, order), order, 1).astype(w.x.dtype)
        (out,) = _kernels.as_primitive(
            _deviation, nu, rules, queries={"t": t}, width=len(w.x), w=w, matrix=matrix
        )
        out = filled(out, t, w.x, rules, "fill", False)
        return filled(out, t, w.x, rules, "nan")[..., 0]

    return with_auto_axes(compute, spec_of(t), t, w, order, matrix)
