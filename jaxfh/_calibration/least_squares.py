"""Weighted, smoothed least squares for the values at sorted nodes.

The solution comes from a QR factorisation that takes the observations a tile at a time.
Its derivatives come from the normal equations, with that factor as their solver.

With smoothing, the unknowns p are a line through the end values and the departures from it.
The penalty sees only the departures, so however large it is it leaves the line its digits.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfh._axes.axis import Circle
from jaxfh._curves.extrapolation import Outside, filled
from jaxfh._engine import arrays
from jaxfh._engine.arrays import A, Index, dot, nan_unless, power_of_two, take, to_columns
from jaxfh._engine.lowering import Tiling, threaded_scan
from jaxfh._engine.primitive import as_primitive, linalg
from jaxfh._engine.pytrees import STATIC
from jaxfh._engine.sharding import jit_auto, spec_of
from jaxfh._method import Prepared

_HOLE = 3  # nodes in a row with no observation beside them
_ROWS = 4096  # of observations in a tile


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """All of the problem but the observed values."""

    nodes: Prepared
    t: Array  # (m,)
    sigma: Array  # (m,): infinite for a row that is left out
    smoothing: Array  # ()
    eps: Array  # (): the precision in which t was given
    outside: Outside = field(metadata=STATIC)

    def in_own_unit(self) -> tuple["Design", Array]:
        """The same problem with the least sigma near 1, so that no square leaves the range."""
        unit = power_of_two(self.sigma.min())
        most = float(np.finfo(unit.dtype).eps) ** -4  # beyond which nothing changes
        smoothing = jnp.minimum(self.smoothing * unit * unit, most)
        return replace(self, sigma=self.sigma / unit, smoothing=smoothing), unit


def _last(nodes: Prepared) -> Index:
    """The node at which the curve ends."""
    return 0 if nodes.axis.periodic else nodes.distinct - 1


def _is_spare(nodes: Prepared) -> Array:
    """Padding, and the repeat of a closed table. They have the value of the `_last` node."""
    return (jnp.arange(len(nodes.x), dtype=jnp.int32) >= nodes.distinct)[:, None]


def _is_pinned(design: Design) -> Array:
    """With smoothing, the end nodes, whose unknowns give the line; on a circle, the first."""
    index = jnp.arange(len(design.nodes.x), dtype=jnp.int32)
    return (((index == 0) | (index == _last(design.nodes))) & (design.smoothing > 0))[:, None]


def _values(design: Design, p: Array) -> Array:
    """y from the unknowns."""
    x, last = design.nodes.x, _last(design.nodes)
    along = ((x - x[0]) / jnp.where(x[-1] == x[0], 1, x[-1] - x[0]))[:, None]
    line = p[:1] + along * (take(p, last)[None] - p[:1])
    y = jnp.where(design.smoothing > 0, jnp.where(_is_pinned(design), 0, p) + line, p)
    return jnp.where(_is_spare(design.nodes), take(y, last)[None], y)


def _roughness(design: Design, p: Array) -> Array:
    """2h² times the second divided differences: y[j−1] − 2y[j] + y[j+1] on an even grid.

    Those that would reach across a repeated node are 0.
    """
    axis, x, y = design.nodes.axis, design.nodes.x, jnp.where(_is_pinned(design), 0, p)
    counted: Array | int = 1
    per_h = jnp.asarray(_last(design.nodes), x.dtype) / jnp.where(x[-1] == x[0], 1, x[-1] - x[0])
    if isinstance(axis, Circle):
        x, nodes = axis.slots(index := jnp.arange(-1, len(x) + 1, dtype=jnp.int32))
        y, per_h = take(y, nodes), (len(y) - axis.closed) / axis.period
        counted = (index[1:-1] < axis.distinct)[:, None].astype(p.dtype)
    gaps = jnp.diff(x)[:, None] * per_h
    counted *= ((gaps[1:] != 0) & (gaps[:-1] != 0)).astype(p.dtype)
    gaps = jnp.where(gaps == 0, 1, gaps)
    return 2 * counted * jnp.diff(jnp.diff(y, axis=0) / gaps, axis=0) / (gaps[1:] + gaps[:-1])


def _idle(design: Design, p: Array) -> Array:
    """A residual that holds the unknowns of the spare nodes at 0."""
    return jnp.where(_is_spare(design.nodes), p, 0)


def _descent(design: Design, observed: Array | float, p: Array) -> Array:
    """Minus half the gradient of the objective, which is 0 at the solution."""
    sigma = design.sigma[:, None]

    def model(p: Array) -> tuple[Array, Array, Array]:
        (fitted,) = design.nodes.curve(_values(design, p), design.outside)(design.t, range(1))
        return fitted, _roughness(design, p), _idle(design, p)

    (fitted, rough, idle), pullback = jax.vjp(model, p)
    return pullback(((observed - fitted) / sigma / sigma, -design.smoothing * rough, -idle))[0]


def _r_factor(matrix: Array) -> Array:
    return jnp.linalg.qr(matrix, "r")


def _by_qr(design: Design, observed: Array) -> tuple[Array, Array, Array]:
    """The best unknowns, the inverse of R, and whether R has full rank, all as constants."""
    design, observed = lax.stop_gradient((design, observed))
    t, count, channels = design.t, len(design.nodes.x), observed.shape[1]

    def absorb(top: Array, tile: list[Array]) -> tuple[Array, None]:
        weight, observed, t = tile
        (basis,) = design.nodes.basis(t, range(1), design.outside)
        rows = jnp.concatenate([basis, observed], 1) * weight[:, None]
        return linalg(_r_factor, jnp.concatenate([top, rows]))[:count], None

    # NaN is kept out of QR. It comes back through the residual, in its own channel only.
    split = Tiling.plan(t.shape[0], max(_ROWS, 2 * count)).split
    tiles = [split(1 / design.sigma, zeros=True), split(jnp.nan_to_num(observed)), split(t)]
    top, _ = threaded_scan(absorb, jnp.zeros((count, count + channels), t.dtype), tiles)
    unit = jnp.eye(count, dtype=t.dtype)
    rough = jnp.sqrt(design.smoothing) * _roughness(design, unit)
    penalty = jnp.concatenate([rough, _idle(design, unit)])
    data = jnp.concatenate([dot(top[:, :count], _values(design, unit)), top[:, count:]], 1)
    # The line's columns go last, so that the penalty's large rows cannot disturb them.
    both = jnp.concatenate([jnp.pad(penalty, ((0, 0), (0, channels))), data])
    rolled = jnp.concatenate([jnp.roll(both[:, :count], -1, 1), both[:, count:]], 1)
    top = linalg(_r_factor, rolled)[:count]
    r, sizes = top[:, :count], jnp.abs(top[:, :count]).max(0)
    solved = linalg(solve_triangular, r, jnp.concatenate([unit, top[:, count:]], 1))
    solved = jnp.roll(solved, 1, 0)
    # The columns of R must be independent beyond rounding, whatever their sizes.
    growth = jnp.abs(solved[:, :count] * jnp.roll(sizes, 1)[:, None]).max(0)
    unseen = _is_unseen(design, take(solved, growth.argmax(), 1)[:, None])
    full_rank = (growth.max() < 0.01 / np.finfo(t.dtype).eps) & ~unseen
    return solved[:, count:], solved[:, :count], full_rank


def _is_unseen(design: Design, p: Array) -> Array:
    """Whether the curve of these unknowns is 0 at every t, but for the rounding of t.

    Any multiple of it could then be added to a fit. R does not show that where t is large
    beside the gaps, as it is after many periods.
    """
    axis, t, y = design.nodes.axis, design.t, _values(design, p)
    curve = design.nodes.curve(y / jnp.abs(y).max(), design.outside, seldom=True)
    values, slopes = curve(t, range(2))
    size = jnp.abs(t) + (jnp.abs(axis.x[0]) + axis.period if isinstance(axis, Circle) else 0)
    rounding = jnp.abs(slopes[:, 0] * size).max() * (2 * design.eps)
    return (design.smoothing == 0) & (jnp.abs(values).max() <= jnp.minimum(rounding, 0.01))


def _solve_normal(design: Design, inverse: Array, right_side: Array) -> Array:
    return lax.custom_linear_solve(
        lambda p: -_descent(design, 0.0, p),
        right_side,
        lambda _, b: dot(inverse, dot(inverse.T, b)),
        symmetric=True,
    )


def _fitted(design: Design, observed: Array) -> list[Array]:
    """The best y for real columns of observations, or NaN if they do not determine it."""
    sound = _is_sound(design)
    design, unit = design.in_own_unit()[0], power_of_two(jnp.nan_to_num(jnp.abs(observed)).max(0))
    p, inverse, full_rank = _by_qr(design, observed / unit)
    # One Newton step solves a quadratic problem from anywhere, so it has every derivative of
    # the solution. Its value is about 0, and is dropped because QR's is more accurate.
    step = _solve_normal(design, inverse, _descent(design, observed / unit, p))
    y = _values(design, arrays.with_value(p, step)) * unit
    return [y * nan_unless(sound & full_rank, y.dtype)]


def _covariance(design: Design) -> list[Array]:
    """The covariance of y as a matrix, NaN if it is not determined, times the square of a unit."""
    sound, (design, unit) = _is_sound(design), design.in_own_unit()
    _, inverse, full_rank = _by_qr(design, jnp.zeros((design.t.shape[0], 0), design.t.dtype))
    matrix = _solve_normal(design, inverse, jnp.eye(len(inverse), dtype=inverse.dtype))
    matrix = _values(design, _values(design, matrix).T)
    return [(matrix + matrix.T) / 2 * nan_unless(sound & full_rank, unit.dtype), unit]


def coverage(nodes: Prepared, t: A) -> tuple[A, Index, A]:
    """The numbers of distinct t and of unknowns, and for each node whether a hole starts at it."""
    xp, axis, t = arrays.namespace(t), nodes.axis, nodes.axis.wrap(t.ravel())
    index = xp.arange(len(axis.x), dtype=np.int32)
    x = xp.where((index < nodes.distinct) | axis.periodic, axis.x, np.inf)
    edges = xp.pad(x, 1, constant_values=(-np.inf, np.inf))

    def count_before(side: str) -> A:
        places = xp.searchsorted(edges, t, side)
        if xp is np:
            return xp.bincount(places, minlength=len(edges) + 1).cumsum()[:-1]
        return xp.bincount(places, length=len(edges)).cumsum()

    holes = count_before("left")[: -_HOLE - 1] == count_before("right")[_HOLE + 1 :]
    index = index[: len(holes)]
    holes &= index + _HOLE <= nodes.distinct
    if axis.periodic:  # a hole across the seam is left to the test of rank
        holes &= (index > 0) & (index < len(holes) - 1)
    return 1 + (xp.diff(xp.sort(t)) > 0).sum(), nodes.distinct, holes


def _is_sound(design: Design) -> Array:
    """Whether the problem is valid, and covers the nodes."""
    design = lax.stop_gradient(design)
    sigma, smoothing = design.sigma, design.smoothing
    distinct, unknowns, holes = coverage(design.nodes, design.t)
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
    return arrays.from_columns(take(y, nodes.unsorting), flat, 0)


@jit_auto("outside")
def covariance(
    outside: Outside, nodes: Prepared, t: Array, sigma: Array, smoothing: Array
) -> list[Array]:
    """The covariance of y, and its factors: it is a matrix times the square of a unit.

    The product is NaN if it leaves the range of the dtype.
    """
    design = _design(outside, nodes, t, sigma, smoothing)
    matrix, unit = as_primitive(_covariance, design=design)
    matrix = take(take(matrix, back := nodes.unsorting), back, 1)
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
