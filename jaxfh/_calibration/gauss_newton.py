"""Damped Gauss–Newton steps through a model, each of which chooses its own smoothing.

The smoothing starts at its stiffest and relaxes step by step, which keeps the early steps sane.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfh._calibration import roughness
from jaxfh._calibration.design import Reduced
from jaxfh._calibration.result import jacobian
from jaxfh._calibration.roughness import Dimensions, Evidence
from jaxfh._calibration.steps import Linearised, Task, linearised, stepped, undamped
from jaxfh._engine.arrays import add, dot, nan_unless, power_of_two
from jaxfh._engine.primitive import as_solver, linalg
from jaxfh._engine.pytrees import PyTree

_PATIENCE = 25  # steps after the smoothing has relaxed, beyond which it and the weights are held
_MOST_DAMPING = 1e6
_FEW_PARAMETERS = 4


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
    tilt: Array  # the pull of `_occam`
    length: Array  # of the last full step, as its square in standard errors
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
    is_parameter = np.arange(len(s.unknowns)) >= task.values
    size = jnp.where(is_parameter & (s.unknowns != 0), s.unknowns, jnp.inf)
    scale = jnp.maximum(s.at.norms, dot(s.weights, s.residual**2) / size / size)
    solve = partial(as_solver, stepped, task, wide=True, axes=axes, at=s.at, unknowns=s.unknowns)

    def tried(last: _Trial) -> _Trial:
        ridge = jnp.where(scale > 0, scale, 1) * last.damping
        change, rise, root, outside = solve(damping=ridge, pull=last.pull + s.tilt, bounds=bounds)
        residual, plain = residuals(s.unknowns + change), (last.pull == 0).all()
        gain = dot(s.weights, (s.residual - residual) * (s.residual + residual)) - rise
        gain += 2 * dot(s.tilt, change)
        helps = (gain >= 0) | (jnp.isfinite(gain) & (outside > 0) & (s.steps == 0))
        pull = dot(s.weights * (residual - s.residual + dot(matrix, change)), matrix)
        again = plain & jnp.isfinite(pull).all() & (pull != 0).any()
        more = jnp.where(last.damping == 0, jnp.maximum(s.damping / 10, 1e-12), 10 * last.damping)
        if_first = partial(jnp.where, plain & (last.damping == 0))
        full = jax.tree.map(if_first, (change, root), last.full)
        damping = jnp.where(helps | again, last.damping, more)
        gain = jnp.where(helps, gain, jnp.nan)
        return _Trial(damping, jnp.where(again, pull, 0), gain, change, residual, full)

    zero, nothing = jnp.zeros_like(s.freedom), jnp.zeros_like(s.unknowns)
    first = _Trial(zero, nothing, zero + jnp.nan, nothing, s.residual, (nothing, s.root))
    return lax.while_loop(lambda a: jnp.isnan(a.gain) & (a.damping <= _MOST_DAMPING), tried, first)


def _occam(
    task: Task, slopes: Callable[[Array], Array], s: State, matrix: Array, noise: Array
) -> Array:
    """A pull on the parameters, which the penalty alone would bias.

    A parameter can often shrink the curve, and with it the penalty, as a capacity does a growth
    rate. The marginal likelihood charges for that: it adds the log determinant of the curve's
    normal matrix. Its slope takes one more Jacobian for each parameter, along the valley in which
    the curve follows. The last columns of the root lie in that valley.
    """
    (root,), count, unit = as_solver(undamped, wide=True, at=s.at), task.values, jnp.sqrt(noise)
    found = lax.map(lambda probe: -slopes(s.unknowns + unit / 100 * probe), root[:, count:].T)
    seen, moved = dot(matrix, root[:, :count]), dot(found - matrix[None], root[:, :count])
    rises = 100 * ((s.weights[:, None] * seen)[None] * moved).sum((1, 2))
    # In standard errors. Taken whole, or beyond a few of them, the pull would overshoot.
    old = dot(s.tilt, root)[count:] / unit
    mean = add([a / jnp.maximum(jnp.abs(a).max() / 5, 1) for a in (-rises, old)]) / 2 * unit
    tilt = linalg(partial(solve_triangular, trans=1), root[count:, count:], mean)
    useful = jnp.isfinite(tilt).all() & (s.length < 10) & (s.relaxed < _PATIENCE - 5)
    return jnp.pad(jnp.where(useful, tilt, 0), (count, 0))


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
    linearise = partial(as_solver, linearised, task, wide=True, axes=axes)

    def step(s: State) -> State:
        matrix, weights, most = -slopes(s.unknowns), s.weights, s.most
        held = s.relaxed >= _PATIENCE
        late = s.relaxed > roughness.HUBER_ROUNDS * task.robust
        if task.robust:
            residual = roughness.studentised(s.residual, weights, (dot(matrix, s.root) ** 2).sum(1))
            found = roughness.reweighed(residual, used, variance, task.eps, late)
            weights = jnp.where(held, weights, found)
        roots, rows = jnp.sqrt(weights), roughness.rows(weights, task.robust)
        noise = dot(weights, s.residual**2) / jnp.maximum(rows - s.freedom, 1)
        noise = (noise if variance is None else variance) + rows * (100 * task.eps) ** 2
        orders = jnp.where(s.relaxed > 0, 9, 1).astype(rows.dtype)
        *data, basis, penalty, norms = linearise(
            matrix=matrix * roots[:, None],
            residual=s.residual * roots,
            unknowns=s.unknowns,
            evidence=evidence._replace(rows=rows, most=most, orders=orders),
        )
        basis, penalty = jnp.where(held, s.at.basis, basis), jnp.where(held, s.at.penalty, penalty)
        s = s._replace(weights=weights, at=Linearised(Reduced(*data), basis, penalty, norms))
        if 0 < len(start) - task.values <= _FEW_PARAMETERS:
            s = s._replace(tilt=_occam(task, slopes, s, matrix, noise))
        trial = _searched(task, axes, residuals, s, matrix, bounds)
        damping, _, gain, change, residual, (full, root) = trial

        # Squared lengths in standard errors. Along a bent valley, or if the model's own errors
        # stop all progress, it is enough that the full step is within one of them.
        freedom, helps = (dot(s.at.data.matrix, root) ** 2).sum(), ~jnp.isnan(gain)
        length = (dot(s.at.data.matrix, full) ** 2).sum() / noise
        stalls = (damping > 0) & ~(gain > 0.01 * noise)
        relaxed = (s.relaxed > 0) | ((freedom < 0.98 * most) & ((length < 1) | stalls))
        done = late & (freedom < 0.98 * most) & ((length < 1e-4) | (stalls & (length < 1)))
        return s._replace(
            unknowns=s.unknowns + jnp.where(helps, change, 0),
            residual=jnp.where(helps, residual, s.residual),
            root=root,
            freedom=freedom,
            length=length,
            most=jnp.where((length < 10) | stalls, jnp.maximum(most, 1.5 * freedom + 1), most),
            damping=jnp.where(helps & (damping > 0), damping, s.damping),
            steps=s.steps + 1,
            relaxed=s.relaxed + relaxed.astype(jnp.int32),
            converged=done,
            ended=done | ~(helps | (length < 1)),
        )

    square, vector, zero = (jnp.zeros(start.shape * k, start.dtype) for k in (2, 1, 0))
    at = Linearised(Reduced.empty(len(start), vector[:, None]), square, vector, vector)
    counts = jnp.int32(0), jnp.int32(0), jnp.bool(False), jnp.bool(False)
    problem = start, residuals(start), used.astype(start.dtype), at, square
    first = State(*problem, zero, zero, zero + 1e-3, vector, zero + jnp.inf, *counts)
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
    estimate = jnp.sqrt(dot(s.weights, s.residual**2) / jnp.maximum(left, 1e-3))
    noise = 1 / unit if task.known else estimate
    determined = roughness.is_determined(s.at.basis, s.at.penalty, s.root, s.at.norms, task.eps)
    determined &= (s.at.norms > 0).all() & (task.known | (used.sum() > (s.at.penalty == 0).sum()))
    if freedom is not None:
        determined &= ~s.converged | (jnp.abs(s.freedom - freedom) < 0.05)
    bad_start = (s.steps == 1) & ~(jnp.isfinite(s.residual).all() & jnp.isfinite(s.at.norms).all())
    failure = jnp.where(bad_start, 1, jnp.where(determined, 0, 2))
    found = s.unknowns, s.root * noise, noise * unit, s.freedom, s.weights
    ok = failure == 0
    return [a * nan_unless(ok, dtype) for a in found], s.converged & ok, failure
