"""Occam's factor for the parameters of a model."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfh._calibration import steps
from jaxfh._calibration.progress import CLOSING, PATIENCE, Inversion, Progress, is_near
from jaxfh._engine.arrays import dot
from jaxfh._engine.wrapping import as_solver, one_at_a_time

_MOST_PULL = 5  # standard errors


def occam_pull(problem: Inversion, state: Progress, matrix: Array, variance: Array) -> Array:
    """A pull on the parameters, which the penalty alone would bias.

    A parameter can often shrink the curve, and with it the penalty, as a capacity does a growth
    rate. The marginal likelihood charges for that, by log det N of the curve's normal matrix. With
    N⁻¹ = R Rᵀ, half its slope is Σ (J R) · (dJ R). That takes one more Jacobian for each
    parameter, along the valley in which the curve follows. The last columns of R lie in it.

    The pull acts only near a solution. The charge falls without end wherever the model stops
    responding, as when an epidemic dies out, and from afar it would lead there.
    """
    count = problem.task.values
    (root,) = as_solver(steps.undamped, wide=True, at=state.at)
    sigma = jnp.sqrt(variance)
    fraction = 0.01  # of a standard error, for the finite difference

    def matrix_along(valley: Array) -> Array:
        moved = state.unknowns + fraction * sigma * valley / state.sensitivities
        return -problem.slopes(moved) / state.sensitivities

    changes = (lax.map(matrix_along, root[:, count:].T) - matrix[None]) / fraction

    seen = state.weights[:, None] * dot(matrix, root[:, :count])
    rises = (seen[None] * dot(changes, root[:, :count])).sum((1, 2))

    def capped(pull: Array) -> Array:
        return pull / jnp.maximum(jnp.abs(pull).max() / _MOST_PULL, 1)

    # In standard errors. Taken whole, and not averaged with the last, the pull would overshoot.
    new = capped(-rises)
    old = capped(dot(state.pull, root)[count:] / sigma)
    pull = one_at_a_time(
        partial(solve_triangular, trans=1), root[count:, count:], (new + old) / 2 * sigma
    )
    is_useful = jnp.isfinite(pull).all() & is_near(problem, state, state.length)
    is_useful &= state.relaxed < PATIENCE - CLOSING
    return jnp.pad(jnp.where(is_useful, pull, 0), (count, 0))
