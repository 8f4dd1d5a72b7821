"""Damped Gauss–Newton steps through a model, each of which chooses its own smoothing.

The smoothing starts stiff and relaxes step by step, which keeps the early steps sane. Every step
lowers the objective, |residuals|² + penalty, but the penalty changes between them. So the end is
compared with the start, and if it is worse the search runs again with that last penalty.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._calibration import outliers, steps
from jaxfh._calibration.neighbours import all_rows
from jaxfh._calibration.occam import occam_pull
from jaxfh._calibration.progress import CLOSING, PATIENCE, Inversion, Progress, is_near, variance_of
from jaxfh._calibration.solver import Reduced
from jaxfh._calibration.steps import Linearised
from jaxfh._calibration.strength import Evidence
from jaxfh._calibration.trials import line_search
from jaxfh._engine.arrays import chosen_by, dot, power_of_two
from jaxfh._engine.wrapping import as_solver

_FIRST_DAMPING = 1e-3
_FEW_PARAMETERS = 4  # up to which each is worth a Jacobian of its own in every step


def _robust_weights(problem: Inversion, state: Progress, matrix: Array) -> Array:
    """Rows count as near each other if their predictions are."""
    variances = (dot(matrix, state.root) ** 2).sum(1)
    return outliers.reweighed(
        outliers.studentised(state.residual, state.weights, variances),
        problem.observed,
        problem.used,
        nearby=all_rows(problem.observed - state.residual, problem.used),
        variance=problem.variance,
        eps=problem.task.eps,
        late=state.relaxed > outliers.HUBER_ROUNDS,
    )


def _linearised(problem: Inversion, state: Progress, matrix: Array) -> Progress:
    """The state with its new weights and its new linear problem."""
    task = problem.task
    is_held = state.relaxed >= PATIENCE
    weights = state.weights
    if task.robust:
        weights = jnp.where(is_held, weights, _robust_weights(problem, state, matrix))
    roots = jnp.sqrt(weights)
    rows = outliers.effective_rows(weights, task.robust)
    *data, basis, penalty, norms, held_means = as_solver(
        steps.linearised,
        task,
        wide=True,
        axes=problem.axes,
        candidates=problem.penalties,
        unknowns=state.unknowns * state.sensitivities,
        matrix=matrix * roots[:, None],
        residual=state.residual * roots,
        evidence=Evidence(
            rows=rows, variance=problem.variance, freedom=problem.freedom, most=state.most
        ),
        is_early=(state.relaxed == 0).astype(rows.dtype),
    )
    at = Linearised(
        data=Reduced(*data),
        basis=jnp.where(is_held, state.at.basis, basis),
        penalty=jnp.where(is_held, state.at.penalty, penalty),
        norms=norms,
        held_means=held_means,
    )
    return state._replace(weights=weights, at=at)


def _sensitivities(problem: Inversion, matrix: Array) -> Array:
    """The largest entry of the Jacobian for each channel and parameter, as a power of two."""
    members = problem.task.members(problem.axes, len(problem.start))

    def largest(sizes: Array) -> Array:
        of_each = jnp.where(members, sizes[None], 0).max(1, keepdims=True)
        return jnp.where(members, of_each, 0).max(0)

    slopes = largest(jnp.abs(matrix).max(0))
    # If the model does not feel one yet, its own size is the best guess.
    guesses = 1 / power_of_two(largest(jnp.abs(problem.start)))
    return jnp.where(slopes > 0, power_of_two(slopes), guesses)


def _step(problem: Inversion, state: Progress) -> Progress:
    task = problem.task
    matrix = jnp.where(problem.used[:, None], -problem.slopes(state.unknowns), 0)
    is_first = state.steps == 0
    sensitivities = jnp.where(is_first, _sensitivities(problem, matrix), state.sensitivities)
    matrix /= sensitivities[None]
    state = _linearised(problem, state._replace(sensitivities=sensitivities), matrix)
    variance = variance_of(problem, state)
    if 0 < len(problem.start) - task.values <= _FEW_PARAMETERS:
        state = state._replace(pull=occam_pull(problem, state, matrix, variance))
    trial = line_search(problem, state, matrix)
    helps = ~jnp.isnan(trial.gain)

    # Lengths are squared, and in standard errors. Along a bent valley, or if the model's own
    # errors stop all progress, it is enough that the full step is within one of them.
    reduced = state.at.data.matrix
    freedom = (dot(reduced, trial.root) ** 2).sum() - state.at.held_means
    length = (dot(reduced, trial.full_change) ** 2).sum() / variance
    stalls = (trial.damping > 0) & ~(trial.gain > 0.01 * variance)
    is_unlimited = (freedom < 0.98 * state.most) | (state.relaxed >= PATIENCE)
    has_arrived = (length < 1) | stalls | (state.steps >= PATIENCE)
    relaxes = (state.relaxed > 0) | (is_unlimited & has_arrived)
    is_late = state.relaxed > outliers.HUBER_ROUNDS * task.robust
    converged = is_late & is_unlimited & ((length < 1e-4) | (stalls & (length < 1)))

    may_loosen = is_near(problem, state, length) | stalls
    most = jnp.where(may_loosen, jnp.maximum(state.most, 1.5 * freedom + 1), state.most)
    # The smoothing can swing between two values for ever. The stiffer is the one to be held.
    most = jnp.where(state.relaxed >= PATIENCE - CLOSING, jnp.minimum(state.most, freedom), most)
    return state._replace(
        unknowns=state.unknowns + jnp.where(helps, trial.change / sensitivities, 0),
        residual=jnp.where(helps, trial.residual, state.residual),
        root=trial.root,
        freedom=freedom,
        length=length,
        most=most,
        damping=jnp.where(helps & (trial.damping > 0), trial.damping, state.damping),
        steps=state.steps + 1,
        relaxed=state.relaxed + relaxes.astype(jnp.int32),
        may_return=jnp.where(is_first, ~trial.is_outside, state.may_return),
        converged=converged,
        ended=converged | ~(helps | (length < 1)),
    )


def _no_worse_than_the_start(problem: Inversion, state: Progress) -> Progress:
    """At the end of a search, go back to the start if that is better, and hold the penalty."""

    def objective(unknowns: Array, residual: Array) -> Array:
        roughness = state.at.roughness(unknowns * state.sensitivities, problem.task.eps)
        return dot(state.weights, residual**2) + roughness

    at_start = objective(problem.start, state.first_residual)
    loss = objective(state.unknowns, state.residual) - at_start
    is_last = state.ended | (state.steps >= problem.task.max_steps)
    # A start that is as good as the solution is one, and the search need not run again.
    way = dot(state.at.data.matrix, (state.unknowns - problem.start) * state.sensitivities)
    is_as_good = dot(way, way) < variance_of(problem, state)
    back = state._replace(
        unknowns=problem.start,
        residual=state.first_residual,
        most=jnp.full_like(state.most, jnp.inf),
        damping=jnp.full_like(state.damping, _FIRST_DAMPING),
        relaxed=jnp.int32(PATIENCE),
        may_return=jnp.bool(False),
        converged=state.converged & is_as_good,
        ended=state.ended & is_as_good,
    )
    return chosen_by(is_last & (loss > 0) & state.may_return, back, state)


def searched(problem: Inversion) -> Progress:
    """The state in which the search ends."""
    start = problem.start
    number = jnp.zeros((), start.dtype)
    vector = jnp.zeros_like(start)
    matrix = jnp.zeros((len(start), len(start)), start.dtype)
    residual = problem.residuals(start)
    first = Progress(
        unknowns=start,
        sensitivities=vector,
        first_residual=residual,
        residual=residual,
        weights=problem.used.astype(start.dtype),
        at=Linearised(
            data=Reduced.empty(len(start), vector[:, None]),
            basis=matrix,
            penalty=vector,
            norms=vector,
            held_means=number,
        ),
        root=matrix,
        freedom=number,
        most=number,
        damping=number + _FIRST_DAMPING,
        pull=vector,
        length=number + jnp.inf,
        steps=jnp.int32(0),
        relaxed=jnp.int32(0),
        may_return=jnp.bool(False),
        converged=jnp.bool(False),
        ended=jnp.bool(False),
    )
    return lax.while_loop(
        lambda state: ~state.ended & (state.steps < problem.task.max_steps),
        lambda state: _no_worse_than_the_start(problem, _step(problem, state)),
        first,
    )
