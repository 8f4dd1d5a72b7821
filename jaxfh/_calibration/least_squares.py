"""Weighted, smoothed least squares for the values at sorted nodes.

The solution comes from a QR factorisation that takes the observations a tile at a time.
Its derivatives come from the normal equations, with that factor as their solver.

With smoothing, the unknowns p are a line through the end values and the departures from it.
The penalty sees only the departures, so however large it is it leaves the line its digits.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfh._api import methods
from jaxfh._axes.periodic import Periodic, Prepared, unrolled
from jaxfh._curves.extrapolation import Derivatives
from jaxfh._engine.arrays import dot, power_of_two, take, with_value
from jaxfh._engine.primitive import fold_rows, linalg
from jaxfh._local.assembly import slots
from jaxfh._local.knots import Knots

_ROWS = 4096  # of observations in a tile


class Design(NamedTuple):
    """All of the problem but the observed values."""

    w: Prepared
    t: Array  # (m,)
    sigma: Array  # (m,): infinite for a row that is left out
    smoothing: Array  # ()
    eps: Array  # (): the precision in which t was given
    beyond: Array | None  # (m,): how far past t a row lies along the tangent there

    def in_own_unit(self) -> tuple["Design", Array]:
        """The same problem with the least sigma near 1, so that no square leaves the range."""
        unit = power_of_two(self.sigma.min())
        most = float(np.finfo(unit.dtype).eps) ** -4  # beyond which nothing changes
        smoothing = jnp.minimum(self.smoothing * unit * unit, most)
        return self._replace(sigma=self.sigma / unit, smoothing=smoothing), unit


def _is_pinned(design: Design) -> Array:
    """With smoothing, the end nodes, whose unknowns give the line; on a circle, the first."""
    index = jnp.arange(len(design.w.x))
    last = 0 if isinstance(design.w, Periodic) else len(index) - 1
    return (((index == 0) | (index == last)) & (design.smoothing > 0))[:, None]


def _values(design: Design, p: Array) -> Array:
    """y from the unknowns. The repeat of a closed table has no unknown of its own."""
    w, free = design.w, jnp.where(_is_pinned(design), 0, p)
    if isinstance(w, Periodic) or len(p) == 1:
        y = jnp.where(design.smoothing > 0, free + p[:1], p)
        return y.at[-1].set(jnp.where(w.closed > 0, y[0], y[-1])) if isinstance(w, Periodic) else y
    along = ((w.x - w.x[0]) / (w.x[-1] - w.x[0]))[:, None]
    return jnp.where(design.smoothing > 0, free + (1 - along) * p[:1] + along * p[-1:], p)


def _roughness(design: Design, p: Array) -> Array:
    """2h² times the second divided differences: y[j−1] − 2y[j] + y[j+1] on an even grid.

    Those that would reach across a repeated node are 0.
    """
    w, x, y = design.w, design.w.x, jnp.where(_is_pinned(design), 0, p)
    counted: Array | int = 1
    per_h = (len(x) - 1) / (x[-1] - x[0] if len(x) > 1 else 1)
    if isinstance(w, Periodic):
        index, distinct = jnp.arange(-1, len(x) + 1, dtype=jnp.int32), len(x) - w.closed
        x = slots(w, index)[0] if isinstance(w, Knots) else unrolled(x, w.period, w.closed, index)
        y = take(y, index % distinct.astype(jnp.int32))
        per_h, counted = distinct / w.period, (index[1:-1] < distinct)[:, None].astype(p.dtype)
    gaps = jnp.diff(x)[:, None] * per_h
    if isinstance(w, Knots):
        counted *= ((gaps[1:] != 0) & (gaps[:-1] != 0)).astype(p.dtype)
        gaps = jnp.where(gaps == 0, 1, gaps)
    return 2 * counted * jnp.diff(jnp.diff(y, axis=0) / gaps, axis=0) / (gaps[1:] + gaps[:-1])


def _idle(design: Design, p: Array) -> Array:
    """A residual that holds the unused unknown of a closed table at 0."""
    return p[-1:] * (design.w.closed if isinstance(design.w, Periodic) else 0)


def _at_rows(at: Derivatives, t: Array, beyond: Array | None) -> Array:
    """A curve, or its basis, where the observations were made."""
    if beyond is None:
        return at(t, range(1))[0]
    values, slopes = at(t, range(2))
    return values + slopes * beyond[:, None]


def _descent(design: Design, observed: Array | float, p: Array) -> Array:
    """Minus half the gradient of the objective, which is 0 at the solution."""
    w, t, sigma, smoothing, _, beyond = design

    def model(p: Array) -> tuple[Array, Array, Array]:
        fitted = _at_rows(methods.interpolant(w, _values(design, p)), t, beyond)
        return fitted, _roughness(design, p), _idle(design, p)

    (fitted, rough, idle), pullback = jax.vjp(model, p)
    misfit = (observed - fitted) / sigma[:, None] / sigma[:, None]
    return pullback((misfit, -smoothing * rough, -idle))[0]


def _r_factor(matrix: Array) -> Array:
    return jnp.linalg.qr(matrix, "r")


def _by_qr(design: Design, observed: Array) -> tuple[Array, Array, Array]:
    """The best unknowns, the inverse of R, and whether R has full rank, all as constants."""
    design, observed = lax.stop_gradient((design, observed))
    w, t, sigma, smoothing, _, beyond = design
    count, channels = len(w.x), observed.shape[1]

    def absorb(top: Array, weight: Array, observed: Array, t: Array, beyond: Array | None) -> Array:
        basis = _at_rows(partial(methods.basis, w), t, beyond)
        rows = jnp.concatenate([basis, observed], 1) * weight[:, None]
        return linalg(_r_factor, jnp.concatenate([top, rows]))[:count]

    # NaN is kept out of QR. It comes back through the residual, in its own channel only.
    top = jnp.zeros((count, count + channels), t.dtype)
    size = max(_ROWS, 2 * count)
    top = fold_rows(absorb, top, 1 / sigma, jnp.nan_to_num(observed), t, beyond, size=size)
    unit = jnp.eye(count, dtype=t.dtype)
    penalty = jnp.concatenate([jnp.sqrt(smoothing) * _roughness(design, unit), _idle(design, unit)])
    data = jnp.concatenate([dot(top[:, :count], _values(design, unit)), top[:, count:]], 1)
    # The line's columns go last, so that the penalty's large rows cannot disturb them.
    both = jnp.concatenate([jnp.pad(penalty, ((0, 0), (0, channels))), data])
    rolled = jnp.concatenate([jnp.roll(both[:, :count], -1, 1), both[:, count:]], 1)
    top = linalg(_r_factor, rolled)[:count]
    r, sizes = top[:, :count], jnp.abs(top[:, :count]).max(0)
    solved = linalg(solve_triangular, r, jnp.concatenate([unit, top[:, count:]], 1))
    solved = jnp.roll(solved, 1, 0)
    full_rank = _has_full_rank(design, solved[:, :count], jnp.roll(sizes, 1))
    return solved[:, count:], solved[:, :count], full_rank


def _has_full_rank(design: Design, inverse: Array, sizes: Array) -> Array:
    """Whether the columns of R, which have these sizes, are independent beyond rounding."""
    growth = jnp.abs(inverse * sizes[:, None]).max(0)
    unseen = _is_unseen(design, take(inverse, growth.argmax(), 1)[:, None])
    return (growth.max() < 0.01 / np.finfo(inverse.dtype).eps) & ~unseen


def _is_unseen(design: Design, p: Array) -> Array:
    """Whether the curve of these unknowns is 0 at every t, but for the rounding of t.

    Any multiple of it could then be added to a fit. R does not show that where t is large
    beside the gaps, as it is after many periods.
    """
    w, t, _, smoothing, eps, beyond = design
    y = _values(design, p)
    values, slopes = methods.interpolant(w, y / jnp.abs(y).max(), plain_only=True)(t, range(2))
    values += 0 if beyond is None else slopes * beyond[:, None]
    size = jnp.abs(t) + jnp.abs(w.x[0]) + w.period if isinstance(w, Periodic) else jnp.abs(t)
    rounding = jnp.abs(slopes[:, 0] * size).max() * (2 * eps)
    return (smoothing == 0) & (jnp.abs(values).max() <= jnp.minimum(rounding, 0.01))


def _solve_normal(design: Design, inverse: Array, right_side: Array) -> Array:
    return lax.custom_linear_solve(
        lambda p: -_descent(design, 0.0, p),
        right_side,
        lambda _, b: dot(inverse, dot(inverse.T, b)),
        symmetric=True,
    )


def solve(design: Design, observed: Array) -> tuple[Array, Array]:
    """The best y for real columns of observations, and whether rounding leaves it determined."""
    design, unit = design.in_own_unit()[0], power_of_two(jnp.nan_to_num(jnp.abs(observed)).max(0))
    p, inverse, full_rank = _by_qr(design, observed / unit)
    # One Newton step solves a quadratic problem from anywhere, so it has every derivative of
    # the solution. Its value is about 0, and is dropped because QR's is more accurate.
    step = _solve_normal(design, inverse, _descent(design, observed / unit, p))
    return _values(design, with_value(p, step)) * unit, full_rank


def covariance(design: Design) -> tuple[Array, Array, Array]:
    """The covariance of y as a matrix times the square of a unit, and whether it is determined."""
    design, unit = design.in_own_unit()
    _, inverse, full_rank = _by_qr(design, jnp.zeros((design.t.shape[0], 0), design.t.dtype))
    matrix = _solve_normal(design, inverse, jnp.eye(len(inverse), dtype=inverse.dtype))
    return _values(design, _values(design, matrix).T), unit, full_rank
