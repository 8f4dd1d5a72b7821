"""Jitted fits in the caller's terms: any dtype, shape, node order and sharding."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes.arrangement import Permutation
from jaxfh._axes.axis import Axis
from jaxfh._calibration import least_squares
from jaxfh._calibration.least_squares import Design
from jaxfh._curves.extrapolation import Outside, filled
from jaxfh._engine import arrays
from jaxfh._engine.arrays import A, Index, dot, nan_unless, power_of_two, take, to_columns
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.sharding import jit_auto, spec_of
from jaxfh._method import Prepared

_HOLE = 3  # nodes in a row with no observation beside them


def coverage(axis: Axis, t: A) -> tuple[A, Index, A]:
    """The numbers of distinct t and of unknowns, and for each node whether a hole starts at it."""
    xp, t = arrays.namespace(t), axis.wrap(t.ravel())
    edges = xp.pad(axis.x, 1, constant_values=(-np.inf, np.inf))

    def count_before(side: str) -> A:
        places = xp.searchsorted(edges, t, side)
        if xp is np:
            return xp.bincount(places, minlength=len(edges) + 1).cumsum()[:-1]
        return xp.bincount(places, length=len(edges)).cumsum()

    holes = count_before("left")[: -_HOLE - 1] == count_before("right")[_HOLE + 1 :]
    if axis.periodic:  # a hole across the seam is left to the test of rank
        index = xp.arange(len(holes))
        holes &= (index > 0) & (index < len(holes) - 1)
    return 1 + (xp.diff(xp.sort(t)) > 0).sum(), axis.distinct, holes


def _is_sound(design: Design) -> Array:
    """Whether the problem is valid, and covers the nodes."""
    design = lax.stop_gradient(design)
    sigma, smoothing = design.sigma, design.smoothing
    distinct, unknowns, holes = coverage(design.nodes.axis, design.t)
    covered = (smoothing > 0) | ((smoothing == 0) & (distinct >= unknowns) & ~holes.any())
    return covered & (sigma > 0).all() & jnp.isfinite(sigma).any() & jnp.isfinite(smoothing)


def _design(outside: Outside, nodes: Prepared, t: Array, sigma: Array, smoothing: Array) -> Design:
    x, outside = nodes.x, outside.for_queries(t)
    given = max(float(np.finfo(a.dtype).eps) for a in (t, x))
    t, sigma, smoothing, eps = (jnp.asarray(a, x.dtype) for a in (t, sigma, smoothing, given))
    t, sigma = t.ravel(), jnp.broadcast_to(sigma, t.shape).ravel()
    # A fill value does not depend on y. A row that is left out borrows the t of another.
    sigma = jnp.where(outside.mask(t, x, "fill"), jnp.inf, sigma)
    other = lax.stop_gradient(jnp.where(sigma == jnp.inf, -jnp.inf, t).max())
    t = jnp.where(sigma == jnp.inf, other, t)
    if outside.has("nan"):
        sigma *= nan_unless(~(outside.mask(t, x, "nan") | jnp.isnan(t)), t.dtype)
    return Design(nodes, t, sigma, smoothing, eps, outside)


def _inverted(order: Permutation) -> Permutation:
    return None if order is None else jnp.argsort(order)


def _fitted(design: Design, observed: Array) -> list[Array]:
    y, full_rank = least_squares.solve(design, observed)
    return [y * nan_unless(_is_sound(design) & full_rank, y.dtype)]


@jit_auto("outside")
def fitted(
    outside: Outside, nodes: Prepared, t: Array, sigma: Array, smoothing: Array, observed: Array
) -> Array:
    """y, or NaN if it is not determined."""
    flat = observed.reshape(t.size, *observed.shape[t.ndim :])
    if sigma.ndim > t.ndim:  # each channel is a problem of its own
        each = jax.vmap(
            lambda sigma, own: fitted(outside, nodes, t.ravel(), sigma, smoothing, own), 1, 1
        )
        y = each(sigma.reshape(t.size, -1), flat.reshape(t.size, -1))
        return y.reshape(len(y), *flat.shape[1:])
    design = _design(outside, nodes, t, sigma, smoothing)
    columns = jnp.where(design.sigma[:, None] == jnp.inf, 0, to_columns(flat, 0, nodes.x.dtype))
    (y,) = as_primitive(_fitted, linear=("observed",), design=design, observed=columns)
    return arrays.from_columns(take(y, _inverted(nodes.order)), flat, 0)


def _covariance(design: Design) -> list[Array]:
    matrix, unit, full_rank = least_squares.covariance(design)
    return [(matrix + matrix.T) / 2 * nan_unless(_is_sound(design) & full_rank, unit.dtype), unit]


@jit_auto("outside")
def covariance(
    outside: Outside, nodes: Prepared, t: Array, sigma: Array, smoothing: Array
) -> list[Array]:
    """The covariance of y, and its factors: it is a matrix times the square of a unit.

    The product is NaN if it leaves the range of the dtype.
    """
    design = _design(outside, nodes, t, sigma, smoothing)
    matrix, unit = as_primitive(_covariance, design=design)
    matrix = take(take(matrix, back := _inverted(nodes.order)), back, 1)
    product, info = lax.optimization_barrier(matrix * unit) * unit, np.finfo(unit.dtype)
    variances = jnp.diagonal(product)
    # Entries that are flushed to 0 must be negligible beside the variances.
    fits = (variances > float(info.tiny / info.eps**0.5)) & (variances <= float(info.max))
    return [product * nan_unless(fits.all(), unit.dtype), matrix, unit]


def _deviation(nu: int, outside: Outside, t: Array, nodes: Prepared, matrix: Array) -> list[Array]:
    (rows,) = nodes.basis(t, range(nu, nu + 1), outside)
    size, unit = power_of_two(jnp.abs(rows).max(-1)), power_of_two(jnp.sqrt(jnp.abs(matrix).max()))
    rows = rows / size[..., None]
    variance = (dot(rows, matrix / unit / unit) * rows).sum(-1)
    root = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return [(root * size * unit)[..., None]]


@jit_auto("nu", "outside", spec=lambda t, **_: spec_of(t))
def standard_error(t: Array, nodes: Prepared, matrix: Array, nu: int, outside: Outside) -> Array:
    """The square root of basis · matrix · basis at each t. A fill value has no uncertainty."""
    outside, t = outside.for_queries(t), jnp.asarray(t, nodes.x.dtype)
    matrix = take(take(matrix, nodes.order), nodes.order, 1).astype(t.dtype)
    run = partial(as_primitive, _deviation, nu, outside, width=len(matrix))
    (out,) = run(queries={"t": t}, nodes=nodes, matrix=matrix)
    return filled(out, None, (t, nodes.x, outside))[..., 0]
