"""The shortest step that meets linear constraints, by Mehrotra's predictor–corrector method (1992).

It minimises |z|²/2 with G z + m ≥ 0. With slacks s and multipliers f, both positive, that means

    z = Gᵀ f,    G z + m = s,    s f = 0.

Each iteration takes Newton's step towards s f = μ, for a μ that falls to 0. Eliminating the
changes of s and f leaves one system in that of z, whose matrix is I + Gᵀ diag(f/s) G.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxfh._engine.arrays import dot
from jaxfh._engine.branches import any_in_batch
from jaxfh._engine.wrapping import one_at_a_time

_MOST_STEPS = 120


class _Iterate(NamedTuple):
    point: Array  # z
    slack: Array  # s
    force: Array  # f


class _State(NamedTuple):
    at: _Iterate
    infeasible: Array  # the share that is left of the first violation
    steps: Array


def _normalised(
    root: Array, rows: Array, margins: Array, size: Array
) -> tuple[Array, Array, Array]:
    """G with rows of length 1, m in units of the worst violation, and that; 0 if there is none."""
    eps = np.finfo(root.dtype).eps
    counts = jnp.abs(rows).max(1) > 1000 * eps  # the others are 0 but for rounding
    rows = dot(rows, root)
    lengths = jnp.where(counts, jnp.linalg.norm(rows, axis=1), 1)
    rows = jnp.where(counts[:, None], rows / lengths[:, None], 0)
    margins = (margins + 8 * eps * size) / lengths
    worst = -jnp.where(counts, margins, 0).min(initial=0)
    margins = jnp.minimum(margins / jnp.where(worst > 0, worst, 1), 1e12)
    return rows, jnp.where(counts & (worst > 0), margins, 1), worst


def _factorised(rows: Array, at: _Iterate) -> tuple[Array, Array]:
    """f/s, kept finite, and the Cholesky factor of the system's matrix."""
    stiffness = at.force / (at.slack + 1e-12 * at.force)
    matrix = jnp.eye(rows.shape[1], dtype=rows.dtype) + dot(rows.T, stiffness[:, None] * rows)
    return stiffness, one_at_a_time(jnp.linalg.cholesky, matrix)


def _step(rows: Array, margins: Array, at: _Iterate) -> tuple[Array, _Iterate]:
    """The length of the next step, and its direction."""
    stiffness, lower = _factorised(rows, at)
    missing = dot(rows, at.point) + margins - at.slack

    def towards(products: Array) -> tuple[Array, _Iterate]:
        """Newton's step for s f = products, cut short so that both stay positive."""
        pull = stiffness * (products / at.force - at.slack - missing)
        right = dot(rows.T, at.force + pull) - at.point
        point = one_at_a_time(lambda a, b: cho_solve((a, True), b), lower, right)
        slack = dot(rows, point) + missing
        force = pull - stiffness * dot(rows, point)
        largest_fall = jnp.maximum((-slack / at.slack).max(), (-force / at.force).max())
        length = 1 / jnp.maximum(largest_fall / 0.995, 1)
        return length, _Iterate(point=point, slack=slack, force=force)

    # The predictor aims at 0. How far it gets sets μ, and its second-order term is corrected.
    length, predicted = towards(0 * at.slack)
    mean = dot(at.slack, at.force) / len(rows)
    slack_reached = at.slack + length * predicted.slack
    force_reached = at.force + length * predicted.force
    reached = dot(slack_reached, force_reached) / len(rows)
    mu = mean * jnp.maximum(reached / mean, 0.03) ** 3
    return towards(mu - length * predicted.slack * predicted.force)


def nearest(root: Array, rows: Array, margins: Array, size: Array) -> tuple[Array, Array, Array]:
    """The shortest step, in the metric of a fit's `root`, with margins + rows · step ≥ 0.

    Also the root of the fit with the constraints that hold it, and whether the search ended. The
    values have about this `size`.
    """
    rows, margins, worst = _normalised(root, rows, margins, size)

    def is_open(state: _State) -> Array:
        at = state.at
        has_gap = dot(at.slack, at.force) > 1e-8 * (1 + dot(at.point, at.point))
        return (has_gap | (state.infeasible > np.finfo(root.dtype).eps)) & (worst > 0)

    def iterate(state: _State) -> _State:
        length, direction = _step(rows, margins, state.at)
        at = jax.tree.map(lambda a, change: a + length * change, state.at, direction)
        moved = state._replace(at=at, infeasible=state.infeasible * (1 - length))
        # A member of a batch that is done stays where it is.
        moved = jax.tree.map(partial(jnp.where, is_open(state)), moved, state)
        return moved._replace(steps=state.steps + 1)

    def goes_on(state: _State) -> Array:
        return any_in_batch(is_open(state)) & (state.steps < _MOST_STEPS)

    slack = jnp.maximum(margins, 0) + 10
    first = _Iterate(point=jnp.zeros_like(root[0]), slack=slack, force=100 / slack)
    start = _State(at=first, infeasible=jnp.ones_like(worst), steps=jnp.int32(0))
    end = lax.while_loop(goes_on, iterate, start)

    _, lower = _factorised(rows, end.at)
    held = one_at_a_time(lambda a, b: solve_triangular(a, b, lower=True), lower, root.T).T
    return dot(root, end.at.point) * worst, jnp.where(worst > 0, held, root), ~is_open(end)
