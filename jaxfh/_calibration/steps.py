"""One step of `calibrate`, on the model as a linear function of all the unknowns."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxfh._calibration import roughness, shapes
from jaxfh._calibration.design import Reduced
from jaxfh._calibration.roughness import Dimensions, Evidence
from jaxfh._engine.arrays import dot, take
from jaxfh._engine.primitive import linalg
from jaxfh._engine.pytrees import PyTree
from jaxfh._grids.factor import along
from jaxfh._method import Prepared


class Task(NamedTuple):
    """All that is static. The unknowns are the sorted values of each curve, then the parameters."""

    shapes: tuple[tuple[int, ...], ...]  # of the curves' values
    known: bool  # whether sigma is
    robust: bool
    constraints: tuple[str, ...]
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
                parts[k] = along(partial(function, nodes), parts[k], i) if nodes else parts[k]
        return jnp.concatenate([a.ravel() for a in parts])


def inward(nodes: Prepared, y: Array) -> Array:
    """Unknowns from a caller's values."""
    return jnp.where(roughness.is_spare(nodes), 0, take(y, nodes.order))


def outward(nodes: Prepared, unknowns: Array) -> Array:
    """A caller's values from the unknowns."""
    return take(roughness.completed(nodes, unknowns), nodes.unsorting)


class Linearised(NamedTuple):
    """The problem near some unknowns, in the step from there."""

    data: Reduced
    basis: Array  # of the penalty
    penalty: Array  # its weights
    norms: Array  # the square of a typical column of the Jacobian, for each unknown


def linearised(
    task: Task,
    differentiable: bool,
    axes: Sequence[Dimensions],
    unknowns: Array,
    matrix: Array,
    residual: Array,
    evidence: Evidence,
) -> list[Array]:
    """The leaves of the `Linearised` problem, with the penalty that suits it."""
    data = Reduced.empty(len(unknowns), residual[:, None]).with_rows(matrix, residual[:, None])
    parts = task.split((data.matrix**2).sum(0))
    others = len(norms := parts.pop())
    for own, dimensions in zip(parts[::-1], axes[::-1], strict=True):  # one for each channel
        mean = own.mean([i for i, nodes in enumerate(dimensions) if nodes], keepdims=True)
        norms = jnp.concatenate([jnp.broadcast_to(mean, own.shape).ravel(), norms])
    orders = roughness.penalties([*zip(task.shapes, axes, strict=True)], others)
    whole = data._replace(target=data.target + dot(data.matrix, unknowns[:, None]))
    best = roughness.choose(whole, orders, jnp.where(norms > 0, norms, 1), evidence)
    return [*data, best.basis, best.weights, norms]


def _factorised(at: Linearised, start: Array, damping: Array) -> tuple[Array, Array]:
    """A root of the inverse normal matrix, triangular in the parameters, and the step's target."""
    stiffness = jnp.sqrt(at.penalty + damping + 1e-26 * jnp.where(at.norms > 0, at.norms, 1))
    prior = Reduced(jnp.diag(stiffness), (-at.penalty * start / stiffness)[:, None], at.data.rest)
    r, target, _ = prior.with_rows(dot(at.data.matrix, at.basis), at.data.target)
    return dot(at.basis, linalg(solve_triangular, r, jnp.eye(len(r), dtype=r.dtype))), target[:, 0]


def undamped(differentiable: bool, at: Linearised) -> list[Array]:
    """The root of the fit."""
    return [_factorised(at, 0 * at.norms, 0 * at.norms)[0]]


def stepped(
    task: Task,
    differentiable: bool,
    axes: Sequence[Dimensions],
    unknowns: Array,
    at: Linearised,
    damping: Array,
    pull: Array,
    bounds: PyTree,
) -> list[Array]:
    """The step, the rise of the penalty, the root of the fit, and whether it starts infeasible."""
    start = dot(unknowns, at.basis)
    root, target = _factorised(at, start, damping)
    step, outside = dot(root, target + dot(pull, root)), jnp.zeros((), root.dtype)

    def margins(flat: Array) -> Array:
        found = []
        for y, dimensions in zip(task.split(flat), axes, strict=False):
            i, nodes = next((i, nodes) for i, nodes in enumerate(dimensions) if nodes)
            columns = roughness.completed(nodes, jnp.moveaxis(y, i, 0).reshape(len(nodes.x), -1))
            found.append(shapes.margins(nodes, columns, task.constraints, bounds).ravel())
        return jnp.concatenate(found)

    if task.constraints or jax.tree.leaves(bounds):
        own, rows = margins(unknowns), jax.jacfwd(margins)(unknowns)
        size = jnp.maximum(jnp.abs(unknowns), jnp.abs(unknowns + step))[: task.values].max()
        step += shapes.nearest(root, rows, own + dot(rows, step), size)[0]
        outside = (own.min() < -1000 * task.eps * size).astype(root.dtype)
    moved = dot(step, at.basis)
    return [step, dot(at.penalty * moved, 2 * start + moved), root, outside]
