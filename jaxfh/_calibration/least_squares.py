"""The traced part of `fit`: least squares with a given smoothing, for the values at sorted nodes.

With smoothing, the unknowns p are a line through the end values and the departures from it.
The penalty sees only the departures, so however large it is it leaves the line its digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes.axis import Circle
from jaxfh._calibration import coverage, penalties, solver, unknowns
from jaxfh._calibration.design import Design
from jaxfh._calibration.solver import Reduced
from jaxfh._curves.extrapolation import Outside, filled
from jaxfh._engine import arrays, sizes
from jaxfh._engine.arrays import dot, nan_unless, only, power_of_two, take, to_columns
from jaxfh._engine.branches import any_in_batch
from jaxfh._engine.sharding import jit_auto, spec_of
from jaxfh._engine.wrapping import as_primitive, as_solver, one_at_a_time
from jaxfh._method import Prepared


class Problem(NamedTuple):
    """All but the observed values."""

    design: Design
    smoothing: Array
    eps: Array  # the precision in which t was given

    @property
    def is_valid(self) -> Array:
        """Whether its numbers are in range."""
        return jnp.isfinite(self.smoothing) & (self.design.sigma > 0).all()

    def in_own_unit(self) -> tuple["Problem", Array]:
        """The same with the least sigma near 1, so that no square leaves the range."""
        design, unit = self.design.in_own_unit()
        most = float(np.finfo(unit.dtype).eps) ** -4  # beyond which nothing changes
        smoothing = jnp.minimum(self.smoothing * unit * unit, most)
        return self._replace(design=design, smoothing=smoothing), unit

    def _departures(self, p: Array) -> Array:
        """With smoothing, the end nodes' unknowns give the line; on a circle, the first one's."""
        index = jnp.arange(len(p), dtype=jnp.int32)[:, None]
        pinned = (index == 0) | (index == unknowns.last(self.design.axes[0]))
        return jnp.where(pinned & (self.smoothing > 0), 0, p)

    def values(self, p: Array) -> Array:
        """y from the unknowns."""
        (nodes,) = self.design.axes
        x = nodes.x
        first = p[:1]
        last = take(p, unknowns.last(nodes))[None]
        along = ((x - x[0]) / jnp.where(x[-1] == x[0], 1, x[-1] - x[0]))[:, None]
        line = jnp.where(self.smoothing > 0, first + along * (last - first), 0)
        return unknowns.completed(nodes, self._departures(p) + line)

    def penalised(self, p: Array) -> tuple[Array, Array]:
        """Second differences, and the unknowns of the spare nodes, which are held at 0."""
        (nodes,) = self.design.axes
        rough, _ = penalties.differences(nodes, self._departures(p), 2)[-1]
        return rough, jnp.where(unknowns.is_spare(nodes), p, 0)

    def descent(self, observed: Array | float, p: Array) -> Array:
        """Minus half the gradient of the objective, which is 0 at the solution."""

        def model(p: Array) -> tuple[Array, tuple[Array, Array]]:
            return self.design.fitted(self.values(p)), self.penalised(p)

        (fitted, (rough, spare)), pull_back = jax.vjp(model, p)
        sigma = self.design.sigma[:, None]
        (descent,) = pull_back(
            ((observed - fitted) / sigma / sigma, (-self.smoothing * rough, -spare))
        )
        return descent


class _Solution(NamedTuple):
    unknowns: Array
    root: Array  # of the inverse normal matrix
    growth: Array  # of rounding errors, along each column of the root


def _solution(problem: Problem, data: Reduced) -> _Solution:
    # The line's columns go last, so that the penalty's large rows cannot disturb them.
    basis = jnp.roll(jnp.eye(len(data.matrix), dtype=data.matrix.dtype), -1, 1)
    rough, spare = problem.penalised(basis)
    penalty = jnp.sqrt(problem.smoothing) * rough + spare
    data = data._replace(matrix=dot(data.matrix, problem.values(basis)))
    factors, r = one_at_a_time(solver.factorised, data.matrix, penalty)
    coefficients = solver.solved(data, factors, lambda c: dot(penalty.T, dot(penalty, c)))
    return _Solution(
        unknowns=jnp.roll(coefficients, 1, 0),
        root=jnp.roll(factors.root, 1, 0),
        growth=jnp.abs(factors.root * jnp.abs(r).max(0)[:, None]).max(0),
    )


def _is_unseen(problem: Problem, p: Array) -> Array:
    """Whether the curve of these unknowns is 0 at every t, but for the rounding of t.

    Any multiple of it could then be added to a fit. R does not show that where t is large
    beside the gaps, as it is after many periods.
    """
    (nodes,) = problem.design.axes
    (t,) = problem.design.ts
    y = problem.values(p)
    curve = nodes.curve(y / jnp.abs(y).max(), problem.design.rules[0], plain_only=True)
    values, slopes = curve(t, range(2))
    size = jnp.abs(t)
    if isinstance(nodes.axis, Circle):
        size += jnp.abs(nodes.x[0]) + nodes.axis.period
    rounding = jnp.abs(slopes[:, 0] * size).max() * (2 * problem.eps)
    return jnp.abs(values).max() <= jnp.minimum(rounding, 0.01)


def _has_full_rank(problem: Problem, solution: _Solution) -> Array:
    (nodes,) = problem.design.axes
    (t,) = problem.design.ts
    weakest = take(solution.root, solution.growth.argmax(), 1)[:, None]
    sees_all = (coverage.distinct(nodes, t) >= nodes.distinct) & ~_is_unseen(problem, weakest)
    has_digits = solution.growth.max() < 0.01 / np.finfo(t.dtype).eps
    return has_digits & ((problem.smoothing > 0) | sees_all)


def _of_many_rows(problem: Problem, observed: Array) -> tuple[_Solution, Array, Array]:
    """The solution, whether it has full rank, and whether there is a hole.

    It goes by moments, and again by QR if they lose too many digits. Each test is skipped where
    a quicker one settles it.
    """
    (nodes,) = problem.design.axes
    (t,) = problem.design.ts

    def is_in_doubt(solution: _Solution) -> Array:
        return any_in_batch(~(solution.growth.max() < np.finfo(t.dtype).eps ** -0.25))

    def attempt(state: tuple[Array, _Solution | None]) -> tuple[Array, _Solution]:
        made, _ = state
        return made + 1, _solution(problem, problem.design.reduced(observed, exactly=made > 0))

    def goes_on(state: tuple[Array, _Solution]) -> Array:
        made, solution = state
        return (made == 0) | ((made == 1) & is_in_doubt(solution))

    # The two attempts are steps of one loop, so that they are compiled once.
    start = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, (jnp.int32(0), None)))
    _, solution = lax.while_loop(goes_on, attempt, start)
    full_rank = lax.cond(
        is_in_doubt(solution), lambda: _has_full_rank(problem, solution), lambda: jnp.bool(True)
    )
    in_sample = any_in_batch(coverage.holes(nodes, t[:: len(t) // sizes.ROWS]))
    has_hole = lax.cond(in_sample, lambda: coverage.holes(nodes, t).any(), lambda: in_sample)
    return solution, full_rank, has_hole


def _best(problem: Problem, observed: Array) -> tuple[_Solution, Array]:
    """The solution as a constant, and whether the problem determines it."""
    problem, observed = lax.stop_gradient((problem, jnp.where(jnp.isfinite(observed), observed, 0)))
    design = problem.design
    if design.is_long:
        solution, full_rank, has_hole = _of_many_rows(problem, observed)
    else:
        solution = _solution(problem, design.reduced(observed))
        full_rank = _has_full_rank(problem, solution)
        has_hole = coverage.holes(design.axes[0], design.ts[0]).any()
    covered = (problem.smoothing > 0) | ((problem.smoothing == 0) & ~has_hole)
    return solution, full_rank & covered & problem.is_valid & jnp.isfinite(design.sigma).any()


def _fitted(differentiable: bool, given: Problem, observed: Array) -> list[Array]:
    """The best y for real columns of observations, or NaN if they do not determine it."""
    size = jnp.abs(observed).max(0)
    unit = power_of_two(jnp.nan_to_num(size))
    problem, _ = given.in_own_unit()
    solution, determined = _best(problem, observed / unit)
    p = solution.unknowns
    if differentiable:
        p = solver.with_derivatives(p, problem.descent, solution.root, observed / unit)
    valid = determined & given.is_valid & jnp.isfinite(size)
    return [problem.values(p) * unit * nan_unless(valid, p.dtype)]


def _covariance(differentiable: bool, given: Problem) -> list[Array]:
    """The covariance of y as a matrix, NaN if it is not determined, times the square of a unit."""
    problem, unit = given.in_own_unit()
    no_channels = jnp.zeros((*problem.design.sigma.shape, 0), unit.dtype)
    (_, root, _), determined = _best(problem, no_channels)
    if differentiable:
        matrix = solver.solve_normal(problem.descent, root, jnp.eye(len(root), dtype=root.dtype))
    else:
        matrix = dot(root, root.T)
    matrix = problem.values(problem.values(matrix).T)
    return [(matrix + matrix.T) / 2 * nan_unless(determined & given.is_valid, unit.dtype), unit]


def _problem(
    outside: Outside, nodes: Prepared, t: Array, sigma: Array, smoothing: Array
) -> Problem:
    dtype = nodes.x.dtype
    eps = max(float(np.finfo(a.dtype).eps) for a in (t, nodes.x))
    design = Design.of([outside], [nodes], [t.ravel()], jnp.broadcast_to(sigma, t.shape).ravel())
    return Problem(
        design=design, smoothing=jnp.asarray(smoothing, dtype), eps=jnp.asarray(eps, dtype)
    )


@jit_auto("outside")
def fitted(
    outside: Outside, nodes: Prepared, t: Array, sigma: Array, smoothing: Array, observed: Array
) -> Array:
    """y, or NaN if it is not determined."""
    flat = observed.reshape(t.size, *observed.shape[t.ndim :])
    if sigma.ndim > t.ndim:  # each channel is a problem of its own

        def of_channel(sigma: Array, observed: Array) -> Array:
            return fitted(outside, nodes, t.ravel(), sigma, smoothing, observed)

        y = jax.vmap(of_channel, 1, 1)(sigma.reshape(t.size, -1), flat.reshape(t.size, -1))
        return y.reshape(len(y), *flat.shape[1:])
    problem = _problem(outside, nodes, t, sigma, smoothing)
    columns = to_columns(flat, 0, nodes.x.dtype)
    columns = jnp.where(problem.design.sigma[:, None] == jnp.inf, 0, columns)
    (y,) = as_solver(_fitted, linear=("observed",), given=problem, observed=columns)
    return arrays.from_columns(take(y, nodes.unsorting), flat, 0)


@jit_auto("outside")
def covariance(
    outside: Outside, nodes: Prepared, t: Array, sigma: Array, smoothing: Array
) -> list[Array]:
    """The covariance of y, and its factors: it is a matrix times the square of a unit.

    The product is NaN if it leaves the range of the dtype.
    """
    matrix, unit = as_solver(_covariance, given=_problem(outside, nodes, t, sigma, smoothing))
    back = nodes.unsorting
    matrix = take(take(matrix, back), back, 1)
    product = lax.optimization_barrier(matrix * unit) * unit  # unit² alone may leave the range
    # Entries that are flushed to 0 must be negligible beside the variances.
    info = np.finfo(unit.dtype)
    variances = jnp.diagonal(product)
    fits = (variances > float(info.tiny / info.eps**0.5)) & (variances <= float(info.max))
    return [product * nan_unless(fits.all(), unit.dtype), matrix, unit]


def _deviation(nu: int, outside: Outside, t: Array, nodes: Prepared, matrix: Array) -> list[Array]:
    (rows,) = nodes.basis(t, only(nu), outside)
    size = power_of_two(jnp.abs(rows).max(-1))
    unit = power_of_two(jnp.sqrt(jnp.abs(matrix).max()))
    rows = rows / size[..., None]
    variance = (dot(rows, matrix / unit / unit) * rows).sum(-1)
    root = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return [(root * size * unit)[..., None]]


@jit_auto("nu", "outside", spec=lambda t, **_: spec_of(t))
def standard_error(t: Array, nodes: Prepared, matrix: Array, nu: int, outside: Outside) -> Array:
    """The square root of basis · matrix · basis at each t. A fill value has no uncertainty."""
    outside = outside.for_queries(t)
    t = jnp.asarray(t, nodes.x.dtype)
    matrix = take(take(matrix, nodes.order), nodes.order, 1).astype(t.dtype)
    (out,) = as_primitive(
        _deviation, nu, outside, queries={"t": t}, width=len(matrix), nodes=nodes, matrix=matrix
    )
    return filled(out, None, (t, nodes.x, outside))[..., 0]
