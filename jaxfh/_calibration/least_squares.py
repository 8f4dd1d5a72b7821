"""Weighted least squares with a given smoothing, for the values at sorted nodes.

With smoothing, the unknowns p are a line through the end values and the departures from it.
The penalty sees only the departures, so however large it is it leaves the line its digits.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfh._axes import search
from jaxfh._axes.axis import Circle
from jaxfh._calibration import penalties, unknowns
from jaxfh._calibration.design import Design, Reduced, solve_normal, with_derivatives
from jaxfh._curves.extrapolation import Outside, filled
from jaxfh._engine import arrays, sizes
from jaxfh._engine.arrays import A, dot, nan_unless, power_of_two, take, to_columns
from jaxfh._engine.primitive import as_primitive, as_solver, linalg
from jaxfh._engine.sharding import jit_auto, spec_of
from jaxfh._engine.workarounds import any_in_batch
from jaxfh._method import Prepared

_HOLE = 3  # nodes in a row with no observation beside them


class Problem(NamedTuple):
    """All but the observed values."""

    design: Design
    smoothing: Array
    eps: Array  # the precision in which t was given

    def in_own_unit(self) -> tuple["Problem", Array]:
        """The same with the least sigma near 1, so that no square leaves the range."""
        unit = power_of_two((sigma := self.design.sigma).min())
        most = float(np.finfo(unit.dtype).eps) ** -4  # beyond which nothing changes
        smoothing = jnp.minimum(self.smoothing * unit * unit, most)
        return Problem(replace(self.design, sigma=sigma / unit), smoothing, self.eps), unit

    def _departures(self, p: Array) -> Array:
        """With smoothing, the end nodes' unknowns give the line; on a circle, the first one's."""
        index = jnp.arange(len(p), dtype=jnp.int32)[:, None]
        pinned = (index == 0) | (index == unknowns.last(self.design.axes[0]))
        return jnp.where(pinned & (self.smoothing > 0), 0, p)

    def values(self, p: Array) -> Array:
        """y from the unknowns."""
        x, end = (nodes := self.design.axes[0]).x, take(p, unknowns.last(nodes))[None]
        along = ((x - x[0]) / jnp.where(x[-1] == x[0], 1, x[-1] - x[0]))[:, None]
        line = jnp.where(self.smoothing > 0, p[:1] + along * (end - p[:1]), 0)
        return unknowns.completed(nodes, self._departures(p) + line)

    def penalised(self, p: Array) -> tuple[Array, Array]:
        """Second differences, and the unknowns of the spare nodes, which are held at 0."""
        (nodes,) = self.design.axes
        rough, _ = penalties.differences(nodes, self._departures(p), 2)[-1]
        return rough, jnp.where(unknowns.is_spare(nodes), p, 0)

    def descent(self, observed: Array | float, p: Array) -> Array:
        """Minus half the gradient of the objective, which is 0 at the solution."""
        sigma = self.design.sigma[:, None]
        model, pullback = jax.vjp(
            lambda p: (self.design.fitted(self.values(p)), self.penalised(p)), p
        )
        fitted, (rough, idle) = model
        return pullback(((observed - fitted) / sigma / sigma, (-self.smoothing * rough, -idle)))[0]


def _solved(problem: Problem, data: Reduced) -> tuple[Array, Array, Array]:
    """The best unknowns, a root of the inverse normal matrix, and the growth of errors in each."""
    unit = jnp.eye(len(data.matrix), dtype=data.matrix.dtype)
    rough, idle = problem.penalised(unit)
    # The line's columns go last, so that the penalty's large rows cannot disturb them.
    prior = jnp.roll(jnp.sqrt(problem.smoothing) * rough + idle, -1, 1)
    rows = jnp.roll(dot(data.matrix, problem.values(unit)), -1, 1)
    r, target, _ = Reduced(prior, 0 * data.target, data.rest).with_rows(rows, data.target)
    root = jnp.roll(linalg(solve_triangular, r, unit), 1, 0)
    growth = jnp.abs(root * jnp.roll(jnp.abs(r).max(0), 1)[:, None]).max(0)
    return jnp.roll(linalg(solve_triangular, r, target), 1, 0), root, growth


def _is_unseen(problem: Problem, p: Array) -> Array:
    """Whether the curve of these unknowns is 0 at every t, but for the rounding of t.

    Any multiple of it could then be added to a fit. R does not show that where t is large
    beside the gaps, as it is after many periods.
    """
    (nodes,), (t,), y = problem.design.axes, problem.design.ts, problem.values(p)
    curve = nodes.curve(y / jnp.abs(y).max(), problem.design.rules[0], plain_only=True)
    (values, slopes), axis = curve(t, range(2)), nodes.axis
    size = jnp.abs(t) + (jnp.abs(axis.x[0]) + axis.period if isinstance(axis, Circle) else 0)
    rounding = jnp.abs(slopes[:, 0] * size).max() * (2 * problem.eps)
    return jnp.abs(values).max() <= jnp.minimum(rounding, 0.01)


def distinct(nodes: Prepared, t: A) -> A:
    """The number of different points among the t."""
    xp = arrays.namespace(t)
    return 1 + (xp.diff(xp.sort(nodes.axis.wrap(t))) > 0).sum()


def holes(nodes: Prepared, t: A) -> A:
    """For each node, whether a stretch without observations starts at it."""
    xp, axis, t = arrays.namespace(t), nodes.axis, nodes.axis.wrap(t)
    index = xp.arange(len(axis.x), dtype=np.int32)
    x = xp.where((index < nodes.distinct) | axis.periodic, axis.x, np.inf)
    edges = xp.pad(x, 1, constant_values=(-np.inf, np.inf))
    after = (
        np.searchsorted(edges, t, "right") - 1 if xp is np else search.bisect(edges, xp.asarray(t))
    )
    # Past which edge each t is; with the first of any repeats for one that lies on an edge.
    beyond = xp.where(
        t == take(edges, after), take(xp.searchsorted(edges, edges), after) - 1, after
    )
    length = {"minlength" if xp is np else "length": len(edges)}
    reached, passed = (xp.bincount(a + 1, **length).cumsum() for a in (after, beyond))
    found, index = passed[: -_HOLE - 1] == reached[_HOLE + 1 :], index[: max(len(x) - _HOLE + 1, 0)]
    if axis.periodic:  # a hole across the seam is left to the test of rank
        found &= (index > 0) & (index < len(index) - 1)
    return found & (index + _HOLE <= nodes.distinct)


def _best(problem: Problem, observed: Array) -> tuple[Array, Array, Array]:
    """The best unknowns, their root, and whether the problem is valid and determines them."""
    problem, observed = lax.stop_gradient((problem, jnp.where(jnp.isfinite(observed), observed, 0)))
    design, smoothing, _ = problem
    (nodes,), (t,), eps = design.axes, design.ts, np.finfo(observed.dtype).eps

    def attempt(exactly: Array | bool) -> tuple[Array, Array, Array]:
        return _solved(problem, design.reduced(observed, exactly))

    def is_sure(growth: Array) -> Array:
        return growth.max() < eps**-0.25

    def has_full_rank() -> Array:
        unseen = _is_unseen(problem, take(root, growth.argmax(), 1)[:, None])
        seen = (smoothing > 0) | ((distinct(nodes, t) >= nodes.distinct) & ~unseen)
        return (growth.max() < 0.01 / eps) & seen

    if design.is_long:  # by moments, and again by QR if they lose too many digits
        start = 0, jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, False))
        _, (p, root, growth) = lax.while_loop(
            lambda s: (s[0] == 0) | ((s[0] == 1) & any_in_batch(~is_sure(s[1][2]))),
            lambda s: (s[0] + 1, attempt(s[0] > 0)),
            start,
        )
        full_rank = lax.cond(any_in_batch(~is_sure(growth)), has_full_rank, lambda: jnp.bool(True))
        maybe = any_in_batch(holes(nodes, t[:: len(t) // sizes.ROWS]))
        has_hole = lax.cond(maybe, lambda: holes(nodes, t).any(), lambda: maybe)
    else:
        p, root, growth = attempt(True)
        full_rank, has_hole = has_full_rank(), holes(nodes, t).any()
    covered = (smoothing > 0) | ((smoothing == 0) & ~has_hole)
    sound = (design.sigma > 0).all() & jnp.isfinite(design.sigma).any() & jnp.isfinite(smoothing)
    return p, root, full_rank & covered & sound


def _fitted(differentiable: bool, problem: Problem, observed: Array) -> list[Array]:
    """The best y for real columns of observations, or NaN if they do not determine it."""
    size = jnp.abs(observed).max(0)
    valid = jnp.isfinite(problem.smoothing) & (problem.design.sigma > 0).all()
    problem, unit = problem.in_own_unit()[0], power_of_two(jnp.nan_to_num(size))
    p, root, determined = _best(problem, observed / unit)
    p = with_derivatives(p, problem.descent, root, observed / unit) if differentiable else p
    return [problem.values(p) * unit * nan_unless(determined & valid & jnp.isfinite(size), p.dtype)]


def _covariance(differentiable: bool, problem: Problem) -> list[Array]:
    """The covariance of y as a matrix, NaN if it is not determined, times the square of a unit."""
    valid = jnp.isfinite(problem.smoothing) & (problem.design.sigma > 0).all()
    problem, unit = problem.in_own_unit()
    _, root, determined = _best(problem, jnp.zeros((*problem.design.sigma.shape, 0), unit.dtype))
    matrix = dot(root, root.T)
    if differentiable:
        matrix = solve_normal(problem.descent, root, jnp.eye(len(root), dtype=root.dtype))
    matrix = problem.values(problem.values(matrix).T)
    return [(matrix + matrix.T) / 2 * nan_unless(determined & valid, unit.dtype), unit]


def _problem(
    outside: Outside, nodes: Prepared, t: Array, sigma: Array, smoothing: Array
) -> Problem:
    dtype, given = nodes.x.dtype, max(float(np.finfo(a.dtype).eps) for a in (t, nodes.x))
    design = Design.of([outside], [nodes], [t.ravel()], jnp.broadcast_to(sigma, t.shape).ravel())
    return Problem(design, jnp.asarray(smoothing, dtype), jnp.asarray(given, dtype))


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
    problem = _problem(outside, nodes, t, sigma, smoothing)
    columns = to_columns(flat, 0, nodes.x.dtype)
    columns = jnp.where(problem.design.sigma[:, None] == jnp.inf, 0, columns)
    (y,) = as_solver(_fitted, linear=("observed",), problem=problem, observed=columns)
    return arrays.from_columns(take(y, nodes.unsorting), flat, 0)


@jit_auto("outside")
def covariance(
    outside: Outside, nodes: Prepared, t: Array, sigma: Array, smoothing: Array
) -> list[Array]:
    """The covariance of y, and its factors: it is a matrix times the square of a unit.

    The product is NaN if it leaves the range of the dtype.
    """
    matrix, unit = as_solver(_covariance, problem=_problem(outside, nodes, t, sigma, smoothing))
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
