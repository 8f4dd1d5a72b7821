"""The trials within one step of `calibrate`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._calibration import steps
from jaxfh._calibration.progress import Inversion, Progress
from jaxfh._engine.arrays import dot
from jaxfh._engine.wrapping import as_solver

_MOST_DAMPING = 1e6


class Trial(NamedTuple):
    """Within a step."""

    damping: Array
    correction: Array  # a pull towards what the last trial missed by, because the model bends
    gain: Array  # the fall of the objective; NaN if this trial is not to be taken
    change: Array
    residual: Array
    full_change: Array  # the undamped one
    root: Array  # likewise
    is_outside: Array


def line_search(problem: Inversion, state: Progress, matrix: Array) -> Trial:
    """Try the full step and then damped ones, until one helps.

    Each gets a second try with a correction for the model's curvature, as in geodesic acceleration.
    """
    task = problem.task
    unknowns = state.unknowns * state.sensitivities
    # Damping restrains a parameter even where the model hardly feels it.
    is_parameter = np.arange(len(unknowns)) >= task.values
    size = jnp.where(is_parameter & (unknowns != 0), unknowns, jnp.inf)
    scale = jnp.maximum(state.at.norms, dot(state.weights, state.residual**2) / size / size)
    scale = jnp.where(scale > 0, scale, 1)

    def tried(last: Trial) -> Trial:
        change, rise, root, is_outside = as_solver(
            steps.stepped,
            task,
            wide=True,
            axes=problem.axes,
            constraints=problem.constraints,
            sensitivities=state.sensitivities,
            unknowns=unknowns,
            at=state.at,
            damping=scale * last.damping,
            pull=last.correction + state.pull,
        )
        residual = problem.residuals(state.unknowns + change / state.sensitivities)
        fall = dot(state.weights, (state.residual - residual) * (state.residual + residual))
        gain = fall - rise + 2 * dot(state.pull, change)
        # A start that breaks the constraints must be left, whatever that costs.
        helps = (gain >= 0) | (jnp.isfinite(gain) & (is_outside > 0) & (state.steps == 0))

        was_plain = (last.correction == 0).all()
        missed_by = residual - state.residual + dot(matrix, change)
        correction = dot(state.weights * missed_by, matrix)
        corrects = was_plain & jnp.isfinite(correction).all() & (correction != 0).any()
        first_damping = jnp.maximum(state.damping / 10, 1e-12)
        more_damping = jnp.where(last.damping == 0, first_damping, 10 * last.damping)
        was_full = was_plain & (last.damping == 0)
        return Trial(
            damping=jnp.where(helps | corrects, last.damping, more_damping),
            correction=jnp.where(corrects, correction, 0),
            gain=jnp.where(helps, gain, jnp.nan),
            change=change,
            residual=residual,
            full_change=jnp.where(was_full, change, last.full_change),
            root=jnp.where(was_full, root, last.root),
            is_outside=is_outside > 0,
        )

    def goes_on(trial: Trial) -> Array:
        return jnp.isnan(trial.gain) & (trial.damping <= _MOST_DAMPING)

    zeros = jnp.zeros_like(unknowns)
    first = Trial(
        damping=jnp.zeros_like(state.damping),
        correction=zeros,
        gain=jnp.full_like(state.damping, jnp.nan),
        change=zeros,
        residual=state.residual,
        full_change=zeros,
        root=state.root,
        is_outside=jnp.bool(False),
    )
    return lax.while_loop(goes_on, tried, first)
