"""Jitted fits in the caller's terms: any dtype, shape, node order and sharding."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._api import methods
from jaxfh._api.node_set import Order
from jaxfh._axes import periodic
from jaxfh._axes.periodic import Prepared
from jaxfh._calibration import least_squares
from jaxfh._calibration.least_squares import Design
from jaxfh._curves.extrapolation import Outside, continued, filled, held
from jaxfh._engine import arrays
from jaxfh._engine.arrays import A, dot, nan_unless, power_of_two, take
from jaxfh._engine.primitive import as_primitive
from jaxfh._engine.sharding import jit_auto, spec_of
from jaxfh._local.ends import handed_over

_HOLE = 3  # nodes in a row with no observation beside them


def coverage(w: Prepared[A], t: A) -> tuple[A, A | int, A]:
    """The numbers of distinct t and of unknowns, and for each node whether a hole starts at it."""
    xp, t = arrays.namespace(t), t.ravel()
    far = xp.full(1, np.inf, w.x.dtype)
    edges, unknowns = xp.concatenate([-far, w.x, far]), len(w.x) - getattr(w, "closed", 0)
    if isinstance(w, periodic.Periodic):
        t = periodic.wrap(t, w.x[0], w.period)

    def count_before(side: str) -> A:
        places = xp.searchsorted(edges, t, side)
        if xp is np:
            return xp.bincount(places, minlength=len(edges) + 1).cumsum()[:-1]
        return xp.bincount(places, length=len(edges)).cumsum()

    holes = count_before("left")[: -_HOLE - 1] == count_before("right")[_HOLE + 1 :]
    if isinstance(w, periodic.Periodic):  # a hole across the seam is left to the test of rank
        index = xp.arange(len(holes))
        holes &= (index > 0) & (index < len(holes) - 1)
    return 1 + (xp.diff(xp.sort(t)) > 0).sum(), unknowns, holes


def _is_sound(design: Design) -> Array:
    """Whether the problem is valid, and covers the nodes."""
    w, t, sigma, smoothing, _, beyond = lax.stop_gradient(design)
    distinct, unknowns, holes = coverage(w, t if beyond is None else t + beyond)
    covered = (smoothing > 0) | ((smoothing == 0) & (distinct >= unknowns) & ~holes.any())
    return covered & (sigma > 0).all() & jnp.isfinite(sigma).any() & jnp.isfinite(smoothing)


def _design(outside: Outside, w: Prepared, t: Array, sigma: Array, smoothing: Array) -> Design:
    given = max(float(np.finfo(a.dtype).eps) for a in (t, w.x))
    w, outside = handed_over(w, outside.for_queries(t))
    t, sigma, smoothing, eps = (jnp.asarray(a, w.x.dtype) for a in (t, sigma, smoothing, given))
    t, sigma = t.ravel(), jnp.broadcast_to(sigma, t.shape).ravel()

    def on(kind: str) -> Array:
        masks = zip(outside.sides, outside.masks(t, w.x), strict=True)
        below, above = (mask & (side.kind == kind) for side, mask in masks)
        return below | above

    # A fill value does not depend on y. A row that is left out borrows the t of another.
    sigma = jnp.where(on("fill"), jnp.inf, sigma)
    other = lax.stop_gradient(jnp.where(sigma == jnp.inf, -jnp.inf, t).max())
    t = jnp.where(sigma == jnp.inf, other, t)
    if outside.has("nan"):
        sigma *= nan_unless(~(on("nan") | jnp.isnan(t)), t.dtype)
    inside = held(t, w.x, outside)
    beyond = jnp.where(on("linear"), t - inside, 0) if outside.has("linear") else None
    return Design(w, inside, sigma, smoothing, eps, beyond)


def _inverted(order: Order) -> Order:
    return None if order is None else jnp.argsort(order)


def _fitted(design: Design, observed: Array) -> list[Array]:
    y, full_rank = least_squares.solve(design, observed)
    return [y * nan_unless(_is_sound(design) & full_rank, y.dtype)]


@jit_auto("outside")
def fitted(
    outside: Outside,
    w: Prepared,
    order: Order,
    t: Array,
    sigma: Array,
    smoothing: Array,
    observed: Array,
) -> Array:
    """y, or NaN if it is not determined."""
    flat = observed.reshape(t.size, *observed.shape[t.ndim :])
    if sigma.ndim > t.ndim:  # each channel is a problem of its own
        each = jax.vmap(
            lambda sigma, own: fitted(outside, w, order, t.ravel(), sigma, smoothing, own), 1, 1
        )
        y = each(sigma.reshape(t.size, -1), flat.reshape(t.size, -1))
        return y.reshape(len(y), *flat.shape[1:])
    design = _design(outside, w, t, sigma, smoothing)
    columns = jnp.where(design.sigma[:, None] == jnp.inf, 0, arrays.to_columns(flat, 0, w.x.dtype))
    (y,) = as_primitive(_fitted, linear=("observed",), design=design, observed=columns)
    return arrays.from_columns(take(y, _inverted(order)), flat, 0)


def _covariance(design: Design) -> list[Array]:
    matrix, unit, full_rank = least_squares.covariance(design)
    return [(matrix + matrix.T) / 2 * nan_unless(_is_sound(design) & full_rank, unit.dtype), unit]


@jit_auto("outside")
def covariance(
    outside: Outside, w: Prepared, order: Order, t: Array, sigma: Array, smoothing: Array
) -> list[Array]:
    """The covariance of y, and its factors: it is a matrix times the square of a unit.

    The product is NaN if it leaves the range of the dtype.
    """
    design = _design(outside, w, t, sigma, smoothing)
    matrix, unit = as_primitive(_covariance, design=design)
    matrix = take(take(matrix, _inverted(order)), _inverted(order), 1)
    product, info = lax.optimization_barrier(matrix * unit) * unit, np.finfo(unit.dtype)
    variances = jnp.diagonal(product)
    # Entries that are flushed to 0 must be negligible beside the variances.
    fits = (variances > float(info.tiny / info.eps**0.5)) & (variances <= float(info.max))
    return [product * nan_unless(fits.all(), unit.dtype), matrix, unit]


def _deviation(nu: int, outside: Outside, t: Array, w: Prepared, matrix: Array) -> list[Array]:
    rows = continued(partial(methods.basis, w), t, w.x, nu, outside)
    size, unit = power_of_two(jnp.abs(rows).max(-1)), power_of_two(jnp.sqrt(jnp.abs(matrix).max()))
    rows = rows / size[..., None]
    variance = (dot(rows, matrix / unit / unit) * rows).sum(-1)
    root = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return [(root * size * unit)[..., None]]


@jit_auto("nu", "outside", spec=lambda t, **_: spec_of(t))
def standard_error(
    t: Array, w: Prepared, order: Order, matrix: Array, nu: int, outside: Outside
) -> Array:
    """The square root of basis · matrix · basis at each t. A fill value has no uncertainty."""
    outside, t = outside.for_queries(t), jnp.asarray(t, w.x.dtype)
    (w, outside), matrix = handed_over(w, outside), take(take(matrix, order), order, 1)
    (out,) = as_primitive(
        _deviation,
        nu,
        outside,
        queries={"t": t},
        width=len(w.x),
        w=w,
        matrix=matrix.astype(t.dtype),
    )
    return filled(filled(out, t, w.x, outside, "fill"), t, w.x, outside, "nan")[..., 0]
