"""Damped Gauss–Newton steps through a model, each of which chooses its own smoothing.

The smoothing starts at its stiffest and relaxes step by step, which keeps the early steps sane.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._calibration import roughness
from jaxfh._calibration.design import Reduced
from jaxfh._calibration.result import jacobian
from jaxfh._calibration.roughness import Dimensions, Evidence
from jaxfh._calibration.steps import Linearised, Task, linearised, stepped
from jaxfh._engine.arrays import dot, nan_unless, power_of_two
from jaxfh._engine.primitive import as_solver
from jaxfh._engine.pytrees import PyTree

_PATIENCE = 25  # steps after the smoothing has relaxed, beyond which it and the weights are held
_MOST_DAMPING = 1e6


class State(NamedTuple):
    """Between two steps."""

    unknowns: Array
    residual: Array
    weights: Array
    at: Linearised
    root: Array  # at the last Jacobian, for residuals of variance 1
    freedom: Array
    most: Array  # the limit on it, which is raised once a solution is near
    damping: Array  # that the last damped step took
    steps: Array
    relaxed: Array  # the steps since the lowest order came near its solution
    converged: Array
    ended: Array


class _Trial(NamedTuple):
    """Within a step."""

    damping: Array
    pull: Array  # towards what the last trial missed by, because the model bends
    gain: Array  # the fall of the objective; NaN if this trial is not to be taken
    change: Array
    residual: Array
    full: tuple[Array, Array]  # the undamped change, and its root


def _searched(
    task: Task,
    axes: Sequence[Dimensions],
    residuals: Callable[[Array], Array],
    s: State,
    matrix: Array,
    bounds: PyTree,
) -> _Trial:
    """Try the full step and then damped ones, each with one correction, until one helps."""
    # Damping restrains a parameter even where the model hardly feels it.
    is_parameter = np.arange(len(s.unknowns)) >= sum(map(math.prod, task.shapes))
    size = jnp.where(is_parameter & (s.unknowns != 0), s.unknowns, jnp.inf)
    scale = jnp.maximum(s.at.norms, dot(s.weights, s.residual**2) / size / size)

    def tried(last: _Trial) -> _Trial:
        ridge = jnp.where(scale > 0, scale, 1) * jnp.maximum(last.damping, 1e-26)
        tables: PyTree = {
            "unknowns": s.unknowns,
            "damping": ridge,
            "pull": last.pull,
            "bounds": bounds,
        }
        change, rise, root, outside = as_solver(
            stepped, task, wide=True, axes=axes, at=s.at, **tables
        )
        residual, plain = residuals(s.unknowns + change), (last.pull == 0).all()
        gain = dot(s.weights, (s.residual - residual) * (s.residual + residual)) - rise
        helps = (gain >= 0) | (jnp.isfinite(gain) & (outside > 0) & (s.steps == 0))
        pull = dot(s.weights * (residual - s.residual + dot(matrix, change)), matrix)
        again = plain & jnp.isfinite(pull).all() & (pull != 0).any()
        more = jnp.where(last.damping == 0, jnp.maximum(s.damping / 10, 1e-12), 10 * last.damping)
        full = jax.tree.map(
            partial(jnp.where, plain & (last.damping == 0)), (change, root), last.full
        )
        damping, gain = (
            jnp.where(helps | again, last.damping, more),
            jnp.where(helps, gain, jnp.nan),
        )
        return _Trial(damping, jnp.where(again, pull, 0), gain, change, residual, full)

    zero, nothing = jnp.zeros_like(s.freedom), jnp.zeros_like(s.unknowns)
    first = _Trial(zero, nothing, zero + jnp.nan, nothing, s.residual, (nothing, s.root))
    return lax.while_loop(lambda a: jnp.isnan(a.gain) & (a.damping <= _MOST_DAMPING), tried, first)


def _iterated(
    task: Task,
    axes: Sequence[Dimensions],
    residuals: Callable[[Array], Array],
    start: Array,
    used: Array,
    evidence: Evidence,
    bounds: PyTree,
) -> State:
    """Step until the residuals, which are observed − model with a size of about 1, move no more."""
    slopes, residuals, variance = jacobian(residuals, start), jax.jit(residuals), evidence.variance

    def step(s: State) -> State:
        weights, most, held = s.weights, s.most, s.relaxed >= _PATIENCE
        late = s.relaxed > roughness.HUBER_ROUNDS * task.robust
        if task.robust:
            found = roughness.reweighed(s.residual, used, s.freedom, variance, task.eps, late)
            weights = jnp.where(held, weights, found)
        matrix, roots, rows = (
            -slopes(s.unknowns),
            jnp.sqrt(weights),
            roughness.rows(weights, task.robust),
        )
        tables: PyTree = {
            "matrix": matrix * roots[:, None],
            "residual": s.residual * roots,
            "axes": axes,
        }
        own = evidence._replace(
            rows=rows, most=most, orders=jnp.where(s.relaxed > 0, 9, 1).astype(rows.dtype)
        )
        *data, basis, penalty, norms = as_solver(
            linearised, task, wide=True, unknowns=s.unknowns, evidence=own, **tables
        )
        basis, penalty = jnp.where(held, s.at.basis, basis), jnp.where(held, s.at.penalty, penalty)
        s = s._replace(weights=weights, at=Linearised(Reduced(*data), basis, penalty, norms))
        damping, _, gain, change, residual, (full, root) = _searched(
            task, axes, residuals, s, matrix, bounds
        )

        # Squared lengths in standard errors. Along a bent valley, or if the model's own errors
        # stop all progress, it is enough that the full step is within one of them.
        freedom, helps = (dot(s.at.data.matrix, root) ** 2).sum(), ~jnp.isnan(gain)
        noise = (
            dot(weights, s.residual**2) / jnp.maximum(rows - freedom, 1)
            if variance is None
            else variance
        )
        noise += rows * (100 * task.eps) ** 2
        length, stalls = (
            (dot(s.at.data.matrix, full) ** 2).sum() / noise,
            (damping > 0) & ~(gain > 0.01 * noise),
        )
        relaxed = (s.relaxed > 0) | ((freedom < 0.98 * most) & ((length < 1) | stalls))
        done = late & (freedom < 0.98 * most) & ((length < 1e-4) | (stalls & (length < 1)))
        return s._replace(
            unknowns=s.unknowns + jnp.where(helps, change, 0),
            residual=jnp.where(helps, residual, s.residual),
            root=root,
            freedom=freedom,
            most=jnp.where((length < 10) | stalls, jnp.maximum(most, 1.5 * freedom + 1), most),
            damping=jnp.where(helps & (damping > 0), damping, s.damping),
            steps=s.steps + 1,
            relaxed=s.relaxed + relaxed,
            converged=done,
            ended=done | ~(helps | (length < 1)),
        )

    square, vector, zero = (jnp.zeros(start.shape * k, start.dtype) for k in (2, 1, 0))
    at = Linearised(Reduced.empty(len(start), vector[:, None]), square, vector, vector)
    counts = jnp.int32(0), jnp.int32(0), jnp.bool(False), jnp.bool(False)
    first = State(
        start,
        residuals(start),
        used.astype(start.dtype),
        at,
        square,
        zero,
        zero,
        zero + 1e-3,
        *counts,
    )
    return lax.while_loop(lambda s: ~s.ended & (s.steps < task.max_steps), step, first)


def solved(
    task: Task,
    axes: Sequence[Dimensions],
    model: Callable[[Array], Array],
    start: Array,
    observed: Array,
    sigma: Array,
    freedom: Array | None,
    bounds: PyTree,
) -> PyTree:
    """The unknowns, their root, the noise, the freedom and the weights; `converged`; any failure.

    That is 1 if the start is not finite, and 2 if the result is not determined.
    """
    used, dtype = sigma != jnp.inf, start.dtype
    observed, sigma = jnp.where(used, observed, 0), sigma * nan_unless(sigma > 0, dtype)
    unit = power_of_two(jnp.abs(observed / sigma).max())

    def residuals(unknowns: Array) -> Array:
        return (observed - jnp.where(used, model(unknowns), 0)) / sigma / unit

    variance = jnp.clip(1 / unit, 1e-18, 1e15) ** 2 if task.known else None
    s = _iterated(task, axes, residuals, start, used, Evidence(unit, variance, freedom), bounds)
    left = roughness.rows(s.weights, task.robust) - s.freedom
    noise = (
        1 / unit
        if task.known
        else jnp.sqrt(dot(s.weights, s.residual**2) / jnp.maximum(left, 1e-3))
    )
    determined = roughness.is_determined(s.at.basis, s.at.penalty, s.root, s.at.norms, task.eps)
    determined &= (s.at.norms > 0).all() & (task.known | (used.sum() > (s.at.penalty == 0).sum()))
    if freedom is not None:
        determined &= ~s.converged | (jnp.abs(s.freedom - freedom) < 0.05)
    bad_start = (s.steps == 1) & ~(jnp.isfinite(s.residual).all() & jnp.isfinite(s.at.norms).all())
    failure = jnp.where(bad_start, 1, jnp.where(determined, 0, 2))
    found = s.unknowns, s.root * noise, noise * unit, s.freedom, s.weights
    return (
        [a * nan_unless(failure == 0, dtype) for a in found],
        s.converged & (failure == 0),
        failure,
    )
