"""The traced part of `calibrate`: its units before the search, and its verdict after it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._calibration import identifiability, outliers, ranking, steps
from jaxfh._calibration.gauss_newton import searched
from jaxfh._calibration.penalties import Penalty
from jaxfh._calibration.progress import Inversion, Progress
from jaxfh._calibration.result import jacobian, length
from jaxfh._calibration.shapes import Constraints
from jaxfh._calibration.steps import Task
from jaxfh._calibration.strength import is_lost_to_rounding, student_factor
from jaxfh._calibration.unknowns import Dimensions
from jaxfh._engine.arrays import count_of, dot, nan_unless, power_of_two
from jaxfh._engine.wrapping import as_solver


class Solution(NamedTuple):
    """The result of the search, and what may be wrong with it. Then its numbers are NaN."""

    unknowns: Array
    root: Array  # of their covariance
    sigma: Array
    freedom: Array
    weights: Array
    converged: Array
    has_bad_start: Array
    is_lost: Array  # to rounding, because sigma is too uneven
    is_undetermined: Array
    runaways: Array  # for each parameter


def _solution(problem: Inversion, end: Progress, unit: Array) -> Solution:
    task = problem.task
    at = end.at
    left = jnp.maximum(outliers.effective_rows(end.weights, task.robust) - end.freedom, 1e-3)
    sigma = spread = 1 / unit
    if not task.known:
        sigma = jnp.sqrt(dot(end.weights, end.residual**2) / left)
        spread = sigma * student_factor(left)
    root = end.root * spread / end.sensitivities[:, None]

    is_determined = ranking.is_determined(at.basis, at.penalty, end.root, at.norms, task.eps)
    is_determined &= (at.norms > 0).all()
    if not task.known:  # one more row than the penalty leaves free must tell the noise
        rows = count_of(problem.used, left.dtype) + at.held_means
        is_determined &= rows > count_of(at.penalty == 0, left.dtype)
    if problem.freedom is not None:
        is_determined &= ~end.converged | (jnp.abs(end.freedom - problem.freedom) < 0.05)
    is_finite = jnp.isfinite(end.residual).all() & jnp.isfinite(at.norms).all()
    has_bad_start = (end.steps == 1) & ~is_finite

    # Far from any solution, large errors say nothing.
    errors = jnp.where(end.relaxed > 0, length(root[task.values :], 1), 0)
    runaways = errors > 0
    if len(errors):
        runaways = identifiability.runaways(problem.residuals, end.unknowns, end.residual, errors)

    is_lost = jnp.bool(False)
    if problem.variance is not None:
        squares = dot(end.weights, end.residual**2)
        is_lost = is_lost_to_rounding(problem.sigma, problem.variance, squares, end.weights.sum())

    is_good = is_determined & ~is_lost & ~has_bad_start & ~runaways.any()
    ok = nan_unless(is_good, root.dtype)
    return Solution(
        unknowns=end.unknowns * ok,
        root=root * ok,
        sigma=sigma * unit * ok,
        freedom=end.freedom * ok,
        weights=end.weights * ok,
        converged=end.converged & is_good,
        has_bad_start=has_bad_start,
        is_lost=is_lost,
        is_undetermined=~is_determined,
        runaways=runaways,
    )


def solved(
    task: Task,
    axes: Sequence[Dimensions],
    constraints: Constraints | None,
    model: Callable[[Array], Array],
    *,
    start: Array,
    observed: Array,
    sigma: Array,
    freedom: Array | None,
) -> Solution:
    """The unknowns with which the model best explains some flat observations."""
    used = sigma != jnp.inf
    observed = jnp.where(used, observed, 0)
    sigma = sigma * nan_unless((sigma > 0) & jnp.isfinite(observed), start.dtype)
    sizes = jnp.abs(observed / sigma)
    size = sizes.max()
    if task.robust:  # take it from the rows that count, and let no square of a sentinel overflow
        size = jnp.where(size > 0, outliers.median(sizes, sizes > 0), size)
        largest = float(np.finfo(size.dtype).max) ** 0.4 * size * sigma
        observed = jnp.where(used, jnp.clip(observed, -largest, largest), 0)
    unit = power_of_two(size)

    def residuals(unknowns: Array) -> Array:
        return (observed - jnp.where(used, model(unknowns), 0)) / sigma / unit

    problem = Inversion(
        task=task,
        axes=axes,
        constraints=constraints,
        penalties=Penalty(*as_solver(steps.candidates, task, len(start), wide=True, axes=axes)),
        residuals=jax.jit(residuals),
        slopes=jacobian(residuals, start),
        start=start,
        observed=observed / sigma / unit,
        sigma=sigma,
        used=used,
        variance=jnp.clip(1 / unit, 1e-18, 1e15) ** 2 if task.known else None,
        freedom=freedom,
    )
    return _solution(problem, searched(problem), unit)
