"""One step of `calibrate`, on the model as a linear function of all the unknowns.

The unknowns are the sorted values of each curve, and then the parameters. Here each is multiplied
by its channel's sensitivity, so that nothing depends on the caller's units.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._calibration import identifiability, interior_point, ranking, solver
from jaxfh._calibration.channels import Channel, channels_of, of_several
from jaxfh._calibration.penalties import Penalty
from jaxfh._calibration.ranking import Candidates
from jaxfh._calibration.shapes import Constraints
from jaxfh._calibration.solver import Factors, Reduced
from jaxfh._calibration.strength import Evidence
from jaxfh._calibration.unknowns import Dimensions, outward
from jaxfh._engine.arrays import dot
from jaxfh._engine.wrapping import one_at_a_time
from jaxfh._grids.layout import along
from jaxfh._method import Prepared


class Task(NamedTuple):
    """All that is static."""

    shapes: tuple[tuple[int, ...], ...]  # of the curves' values
    known: bool  # whether sigma is
    robust: bool
    max_steps: int
    eps: float  # of the caller's numbers

    @property
    def values(self) -> int:
        """The number of unknowns that are not parameters."""
        return sum(map(math.prod, self.shapes))

    def split(self, flat: Array) -> list[Array]:
        """The values of each curve, and the parameters."""
        *parts, rest = jnp.split(flat, np.cumsum([*map(math.prod, self.shapes)]))
        return [*map(jnp.reshape, parts, self.shapes), rest]

    def mapped(
        self, function: Callable[[Prepared, Array], Array], axes: Sequence[Dimensions], flat: Array
    ) -> Array:
        """Apply a function of nodes and columns along every axis of every curve."""
        parts = self.split(flat)
        for k, dimensions in enumerate(axes):
            for i, nodes in enumerate(dimensions):
                if nodes:
                    parts[k] = along(partial(function, nodes), parts[k], i)
        return jnp.concatenate([a.ravel() for a in parts])

    def channels(self, axes: Sequence[Dimensions]) -> list[Channel]:
        """Those of all curves."""
        return [channel for own in channels_of(self.shapes, axes) for channel in own]

    def members(self, axes: Sequence[Dimensions], count: int) -> np.ndarray:
        """A row for each channel and each parameter, which marks it among all the unknowns."""
        parameters = np.eye(count, dtype=bool)[self.values :]
        return np.vstack([identifiability.members(self.channels(axes), count), parameters])


class Linearised(NamedTuple):
    """The problem near some unknowns, in the step from there."""

    data: Reduced  # with the rows that hold any means
    basis: Array  # of the penalty
    penalty: Array  # its weights
    norms: Array  # the mean square of a column of the Jacobian, in the channel of each unknown
    held_means: Array  # their number

    def roughness(self, unknowns: Array, eps: float) -> Array:
        """The penalty, without what a very stiff one would make of their rounding."""
        rounding = 4 * eps * dot(jnp.abs(unknowns), jnp.abs(self.basis))
        coefficients = jnp.maximum(jnp.abs(dot(unknowns, self.basis)) - rounding, 0)
        return dot(self.penalty, coefficients**2)


def candidates(
    task: Task, count: int, differentiable: bool, axes: Sequence[Dimensions]
) -> list[Array]:
    """The fields of the `Penalty` for so many unknowns. They depend on the nodes alone."""
    return [*of_several(channels_of(task.shapes, axes), count)]


def linearised(
    task: Task,
    differentiable: bool,
    axes: Sequence[Dimensions],
    candidates: Penalty,
    unknowns: Array,
    matrix: Array,
    residual: Array,
    evidence: Evidence,
    is_early: Array,
) -> list[Array]:
    """The leaves of the `Linearised` problem, with the penalty that suits it.

    While it `is_early` (1, or else 0) the order is the lowest. And the penalty of the present
    curve is then no greater than its misfit, so that a good start with features keeps them.
    """
    count = len(unknowns)
    channels = task.channels(axes)
    data = Reduced.empty(count, residual[:, None]).with_rows(matrix, residual[:, None])
    members = jnp.asarray(task.members(axes, count), matrix.dtype)
    squares = dot(members, matrix.T**2) / members.sum(1, keepdims=True)  # by channel and row
    norms = dot(squares.sum(1), members)
    typical = dot(ranking.typical_sum(squares), members)
    levels = identifiability.level_rows(channels, data.matrix, unknowns, task.eps)
    if len(levels):
        data = data.with_rows(levels, jnp.zeros_like(levels[:, :1]))
    held_means = (levels != 0).any(1).sum(dtype=matrix.dtype)

    def with_held_means(number: Array | None) -> Array | None:
        return None if number is None else number + held_means

    evidence = evidence._replace(
        rows=evidence.rows + held_means,
        freedom=with_held_means(evidence.freedom),
        most=with_held_means(evidence.most),
        yields=is_early == 0,
    )

    def strongest(candidate: Candidates) -> Array:
        roughness = dot(candidate.spectra.varied, dot(unknowns, candidate.penalties.basis) ** 2)
        return jnp.where(
            (is_early > 0) & (roughness > 0), dot(residual, residual) / roughness, jnp.inf
        )

    # The penalty is on the unknowns themselves, and not on their step.
    whole = data._replace(target=data.target + dot(data.matrix, unknowns[:, None]))
    means = identifiability.means(channels, count)
    prepared = ranking.prepared(
        whole, candidates, jnp.where(typical > 0, typical, 1), means, evidence
    )
    highest = jnp.where(is_early > 0, 2, np.inf)
    best = ranking.ranked(whole, prepared, evidence, highest=highest, strongest=strongest).best
    return [*data, best.basis, best.weights, norms, held_means]


def _factorised(at: Linearised, damping: Array) -> Factors:
    """In the basis of the penalty. The root is triangular in the parameters."""
    ridge = 1e-26 * jnp.where(at.norms > 0, at.norms, 1)
    stiffness = jnp.diag(jnp.sqrt(at.penalty + damping + ridge))
    factors, _ = one_at_a_time(solver.factorised, dot(at.data.matrix, at.basis), stiffness)
    return factors


def undamped(differentiable: bool, at: Linearised) -> list[Array]:
    """The root of the fit."""
    return [dot(at.basis, _factorised(at, jnp.zeros_like(at.norms)).root)]


def stepped(
    task: Task,
    differentiable: bool,
    axes: Sequence[Dimensions],
    constraints: Constraints | None,
    sensitivities: Array,
    unknowns: Array,
    at: Linearised,
    damping: Array,
    pull: Array,
) -> list[Array]:
    """The step, the rise of the penalty, the root of the fit, and whether it starts infeasible.

    The step s is Levenberg and Marquardt's. It minimises

        |residual − J s|² + penalty(unknowns + s) + Σ damping · s² − 2 pull · s
    """
    start = dot(unknowns, at.basis)
    factors = _factorised(at, damping)
    of_penalty = at.penalty * start - dot(pull, at.basis)
    step = dot(at.basis, solver.newton_step(factors, at.data.target[:, 0], of_penalty))
    root = dot(at.basis, factors.root)
    is_outside = jnp.zeros((), root.dtype)

    if constraints is not None:

        def margins(flat: Array) -> Array:
            return constraints.margins(task.mapped(outward, axes, flat / sensitivities))

        # In the caller's units, since the margins of several curves are compared with rounding.
        own = margins(unknowns)
        rows = jax.jacfwd(margins)(unknowns) * sensitivities
        reach = jnp.maximum(jnp.abs(unknowns), jnp.abs(unknowns + step)) / sensitivities
        size = reach[: task.values].max()
        ahead = own + dot(rows, step / sensitivities)
        step += (
            interior_point.nearest(root / sensitivities[:, None], rows, ahead, size)[0]
            * sensitivities
        )
        is_outside = (own.min() < -1000 * task.eps * size).astype(root.dtype)
    rise = at.roughness(unknowns + step, task.eps) - at.roughness(unknowns, task.eps)
    return [step, rise, root, is_outside]
