"""The traced part of `smooth`: each channel in its own units, and the derivatives of its fit.

The smoothing, the weights and the model of the noise count as constants in every derivative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfh._calibration import outliers, rounds
from jaxfh._calibration import problem as problems
from jaxfh._calibration.design import Design
from jaxfh._calibration.examination import Verdict
from jaxfh._calibration.noise import Noise
from jaxfh._calibration.problem import Job
from jaxfh._calibration.result import length
from jaxfh._calibration.shapes import Limits
from jaxfh._calibration.solver import Descent, with_derivatives
from jaxfh._calibration.strength import is_lost_to_rounding, student_factor
from jaxfh._calibration.unknowns import on_each_axis
from jaxfh._engine import arrays
from jaxfh._engine.arrays import PyTree, dot, nan_unless, power_of_two, take
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.wrapping import as_solver, one_at_a_time
from jaxfh._method import Prepared


class Smoothed(NamedTuple):
    """The result for one channel. It is NaN if the fit is not determined, or is `unfitted`."""

    y: Array
    root: Array  # of the covariance, once it is multiplied by the `spread`
    spread: Array
    sigma: Array
    noise: Noise
    freedom: Array
    weights: Array
    converged: Array
    score: Array  # the AICc
    verdict: Verdict
    is_lost: Array  # to rounding, because sigma is too uneven


def _filled_with(leaf: PyTree) -> PyTree:
    """The structure of a `Smoothed`, with this in place of every array."""
    noise = Noise(*[leaf] * len(Noise._fields))
    verdict = Verdict(*[leaf] * len(Verdict._fields))
    return Smoothed(*[leaf] * len(Smoothed._fields))._replace(noise=noise, verdict=verdict)


def _level_and_unit(job: Job, design: Design, observed: Array) -> tuple[Array, Array]:
    """Those of the rows that count, so that one wild value cannot round the others away."""
    observed, sigma = lax.stop_gradient((observed, design.sigma))
    used = sigma != jnp.inf
    level = outliers.median(observed, used) if job.robust else take(observed, arrays.argmin(sigma))
    sizes = jnp.where(used, jnp.abs(observed - level) / sigma, 0)
    if not job.robust:
        return level, power_of_two(sizes.max())
    return level, power_of_two(jnp.where(sizes.max() > 0, outliers.median(sizes, sizes > 0), 0))


class _Residuals:
    """The residuals of any values, as independent numbers of one size, with every derivative."""

    def __init__(self, job: Job, design: Design, weights: Array, noise: Noise) -> None:
        logs = problems.log_sizes(design, noise) if job.models_noise else None
        self.design = problems.weighted(design, weights, logs)
        self.noise = noise
        self.rows = None
        if job.models_noise and not design.is_long:
            fixed = lax.stop_gradient(design)
            self.rows = problems.in_order_of(fixed, fixed.ts[0])

    def __call__(self, observed: Array | float, y: Array) -> Array:
        errors = (observed - self.design.fitted(y)) / self.design.sigma[:, None]
        if self.rows is None:
            return errors
        linked = problems.links(self.rows, self.design)
        return self.noise.whitened(take(errors, self.rows.indices), linked)

    @property
    def descent(self) -> Descent:
        """Of their squares. The penalty is left out, since nothing that moves changes it."""
        inflation = self.noise.inflation if self.rows is None else 1

        def descent(observed: Array | float, y: Array) -> Array:
            residuals, pullback = jax.vjp(lambda y: self(observed, y), y)
            return -pullback(residuals)[0] / inflation

        return descent


def _smoothed(
    job: Job,
    differentiable: bool,
    design: Design,
    observed: Array,
    freedom: Array | None,
    bounds: Limits,
) -> list[Array]:
    """The leaves of the `Smoothed` channel, by the sorted nodes and all as floats."""
    used = design.sigma != jnp.inf
    is_valid = (design.sigma > 0).all() & jnp.isfinite(jnp.where(used, observed, 0)).all()
    design, least = design.in_own_unit()
    level, unit = _level_and_unit(job, design, observed)
    largest = float(np.finfo(unit.dtype).max) ** 0.25  # so that no square of a sentinel overflows
    observed = jnp.clip(jnp.where(used, observed - level, 0) / unit, -largest, largest)[:, None]
    variance = jnp.clip(least / unit, 1e-18, 1e15) ** 2 if job.known else None
    bounds = jax.tree.map(lambda a: (a - level) / unit, bounds)

    problem = problems.posed(job, *lax.stop_gradient((design, observed, variance, freedom, bounds)))
    fit, verdict = rounds.fitted(job, problem)

    y = fit.solution[:, None]
    left = jnp.maximum(fit.rows - fit.freedom, 1e-9)
    size = jnp.sqrt(fit.squares)
    if differentiable:
        residuals = _Residuals(job, design, fit.weights, fit.noise)
        y = with_derivatives(y, residuals.descent, fit.held, observed)
        size = arrays.with_value(size, length(residuals(observed, y)[:, 0], 0))
    sigma = spread = least
    if not job.known:
        sigma = size / jnp.sqrt(left) * unit
        spread = sigma * student_factor(left / jnp.maximum(fit.noise.inflation, 1))

    is_lost = jnp.bool(False)
    if variance is not None:
        is_lost = is_lost_to_rounding(design.sigma, variance, fit.squares, fit.rows)
    is_good = ~is_lost & is_valid & fit.determined & jnp.isfinite(y).all() & ~verdict.unfitted
    ok = nan_unless(is_good, y.dtype)
    result = Smoothed(
        y=(level + unit * y[:, 0]) * ok,
        root=fit.root * ok,
        spread=spread * ok,
        sigma=sigma * ok,
        noise=jax.tree.map(lambda a: a * ok, fit.noise),
        freedom=fit.freedom * ok,
        weights=fit.weights * ok,
        converged=fit.feasible & is_good,
        score=fit.score,
        verdict=verdict,
        is_lost=is_lost,
    )
    return [a.astype(y.dtype) for a in jax.tree.leaves(result)]


def _root_with_derivatives(
    job: Job, differentiable: bool, design: Design, weights: Array, noise: Noise, root: Array
) -> list[Array]:
    """The same root R of the inverse normal matrix N, with its derivatives in t and sigma.

    Rᵀ N R is the identity. As N moves it becomes some L Lᵀ, and R L⁻ᵀ is then the root. This is
    an operation of its own, so that a gradient that does not need it does not pay for it.
    """
    if not differentiable:
        return [root]
    descent = _Residuals(job, design.in_own_unit()[0], weights, noise).descent
    times_normal = jax.checkpoint(lambda column: -descent(0.0, column[:, None])[:, 0])
    moving = dot(lax.map(times_normal, root.T), root)
    normal = arrays.with_value(jnp.eye(len(root), dtype=root.dtype), moving)
    lower = one_at_a_time(jnp.linalg.cholesky, normal)
    return [one_at_a_time(lambda a, b: solve_triangular(a, b, lower=True), lower, root.T).T]


def _channel(
    job: Job, design: Design, observed: Array, freedom: Array | None, bounds: Limits
) -> Smoothed:
    """One channel, in the order of the caller's nodes."""
    leaves = as_solver(
        _smoothed, job, wide=True, design=design, observed=observed, freedom=freedom, bounds=bounds
    )
    fit: Smoothed = jax.tree.unflatten(jax.tree.structure(_filled_with(0)), leaves)
    weights, noise, root = lax.stop_gradient((fit.weights, fit.noise, fit.root))
    (root,) = as_solver(
        _root_with_derivatives,
        job,
        wide=True,
        design=design,
        weights=weights,
        noise=noise,
        root=root,
    )

    def unsorted(columns: Array) -> Array:
        return on_each_axis(lambda nodes, a: take(a, nodes.unsorting), design.axes, columns)

    return fit._replace(
        y=unsorted(fit.y[:, None]).reshape([len(nodes.x) for nodes in design.axes]),
        root=unsorted(root) * fit.spread,
        converged=fit.converged == 1,
        is_lost=fit.is_lost == 1,
        verdict=jax.tree.map(lambda a: a == 1, fit.verdict),
    )


@jit_auto("job")
def by_channel(
    job: Job, axes: list[Prepared], data: PyTree, freedom: Array | None, bounds: Limits
) -> Smoothed:
    """All channels. They come last in y and the weights, and first in all else."""
    ts, sigma, (observed,) = data
    dtype = axes[0].x.dtype
    rows = ts[0].shape
    freedom, bounds = jax.tree.map(lambda a: a.astype(dtype), (freedom, bounds))

    def one(observed: Array, sigma: Array, freedom: Array | None) -> Smoothed:
        design = Design.of(job.rules, axes, [t.ravel() for t in ts], jnp.broadcast_to(sigma, rows))
        fit = _channel(job, design, observed.ravel().astype(dtype), freedom, bounds)
        return fit._replace(weights=fit.weights.reshape(rows))

    of_sigma = len(rows) if sigma.ndim > len(rows) else None
    of_freedom = 0 if np.ndim(freedom) else None
    of_result = _filled_with(0)._replace(y=len(axes), weights=len(rows))
    for _ in observed.shape[len(rows) :]:
        one = jax.vmap(one, (len(rows), of_sigma, of_freedom), of_result)
    return one(observed, sigma, freedom)
