"""What the search of `calibrate` is given, and its state between two steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfh._calibration import outliers
from jaxfh._calibration.penalties import Penalty
from jaxfh._calibration.shapes import Constraints
from jaxfh._calibration.steps import Linearised, Task
from jaxfh._calibration.unknowns import Dimensions
from jaxfh._engine.arrays import dot

PATIENCE = 25  # steps after the smoothing has relaxed, beyond which it and the weights are held
CLOSING = 5  # the last of those steps, in which the smoothing may only stiffen


@dataclass(frozen=True)
class Inversion:
    """What no step changes. The residuals are observed − model, with a size of about 1."""

    task: Task
    axes: Sequence[Dimensions]
    constraints: Constraints | None
    penalties: Penalty
    residuals: Callable[[Array], Array]
    slopes: Callable[[Array], Array]  # their Jacobian
    start: Array
    observed: Array  # in the unit of the residuals
    sigma: Array
    used: Array
    variance: Array | None
    freedom: Array | None


class Progress(NamedTuple):
    """Between two steps. `at`, `root` and `pull` are for the unknowns times the `sensitivities`."""

    unknowns: Array
    sensitivities: Array  # of the residuals to each channel and parameter, at the start
    first_residual: Array
    residual: Array
    weights: Array
    at: Linearised
    root: Array  # at the last Jacobian, for residuals of variance 1
    freedom: Array
    most: Array  # the limit on it, which is raised once a solution is near
    damping: Array  # that the last damped step took
    pull: Array  # of `occam_pull`
    length: Array  # of the last full step, as its square in standard errors
    steps: Array
    relaxed: Array  # the steps since the lowest order came near its solution
    may_return: Array  # to the start: it keeps to any constraints, and this is the first search
    converged: Array
    ended: Array


def is_near(problem: Inversion, state: Progress, length: Array) -> Array:
    """Whether a solution is near, given the squared length of a full step in standard errors.

    With an estimated noise that is at most about the number of rows, however far off it is.
    """
    rows = state.weights.sum()
    return length < (10 if problem.task.known else jnp.clip(rows / 6 - 1, 1, 10))


def variance_of(problem: Inversion, state: Progress) -> Array:
    """Of a weighted residual. It is no less than the model's rounding."""
    rows = outliers.effective_rows(state.weights, problem.task.robust)
    variance = problem.variance
    if variance is None:
        variance = dot(state.weights, state.residual**2) / jnp.maximum(rows - state.freedom, 1)
    return variance + rows * (100 * problem.task.eps) ** 2
