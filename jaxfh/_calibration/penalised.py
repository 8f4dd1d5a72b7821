"""The work of `smooth`: one penalised fit for each channel, with its weights and constraints."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._calibration import roughness, shapes
from jaxfh._calibration.design import Design, with_derivatives
from jaxfh._calibration.result import length
from jaxfh._calibration.roughness import Choice, Evidence, Nearest
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import arrays
from jaxfh._engine.arrays import dot, nan_unless, take
from jaxfh._engine.primitive import as_solver
from jaxfh._engine.pytrees import PyTree
from jaxfh._engine.sharding import jit_auto
from jaxfh._grids.factor import along
from jaxfh._method import Prepared


class Job(NamedTuple):
    """All that is static."""

    rules: tuple[Outside, ...]
    known: bool  # whether sigma is
    robust: bool
    shapes: tuple[str, ...]
    eps: float  # of the caller's numbers


def _on_each_axis(function: Callable[..., Array], axes: Sequence[Prepared], a: Array) -> Array:
    """Apply function(nodes, columns) along each axis of columns of flattened values."""
    out = a.reshape(*(len(nodes.x) for nodes in axes), -1)
    for i, nodes in enumerate(axes):
        out = along(partial(function, nodes), out, i)
    return out.reshape(a.shape)


def _weighted(design: Design, weights: Array) -> Design:
    sigma = design.sigma / jnp.sqrt(jnp.where(weights > 0, weights, 1))
    return replace(design, sigma=jnp.where(weights > 0, sigma, jnp.inf))


def _chosen(
    job: Job, design: Design, observed: Array, evidence: Evidence, bounds: PyTree
) -> tuple[Array, Choice, Array]:
    """The weights of the rows, the fit as sorted values, and whether it is determined."""
    axes, used = design.axes, design.sigma != jnp.inf
    orders = roughness.penalties([(tuple(len(nodes.x) for nodes in axes), axes)], 0)
    values = _on_each_axis(roughness.completed, axes, jnp.eye(design.count, dtype=observed.dtype))
    nearest = None
    if job.shapes or jax.tree.leaves(bounds):
        rows = shapes.margins(axes[0], values, job.shapes, jax.tree.map(jnp.zeros_like, bounds))
        at_0 = shapes.margins(axes[0], 0 * values[:, :1], job.shapes, bounds)[:, 0]

        def nearest(y: Array, root: Array) -> tuple[Array, Array, Array]:
            return shapes.nearest(root, rows, at_0 + dot(rows, y), jnp.abs(y).max())

    def solved(weights: Array, nearest: Nearest | None = None) -> tuple[Array, Choice, Array]:
        data = _weighted(design, weights).reduced(observed)
        data = data._replace(matrix=dot(data.matrix, values))
        norms = jnp.full(design.count, (data.matrix**2).sum(0).mean())
        counted = evidence._replace(rows=roughness.rows(weights, job.robust))
        best = roughness.choose(data, orders, norms, counted, nearest)
        ok = roughness.is_determined(best.basis, best.weights, best.root, norms, job.eps)
        y, root, held = (dot(values, a) for a in (best.solution, best.root, best.held))
        return weights, best._replace(solution=y, root=root, held=held), ok

    def again(i: Array, last: PyTree) -> PyTree:
        residual = (observed - design.fitted(last[1].solution[:, None]))[:, 0] / design.sigma
        residual = roughness.studentised(residual, last[0], design.variances(last[1].root))
        late = i > roughness.HUBER_ROUNDS
        weights = roughness.reweighed(residual, used, evidence.variance, job.eps, late)
        return solved(jnp.where(i == 0, used, weights))

    if not job.robust:
        return solved(used.astype(observed.dtype), nearest)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(solved, design.sigma))
    found = lax.fori_loop(np.int32(0), np.int32(roughness.ROUNDS), again, nothing)
    return found if nearest is None else solved(found[0], nearest)


def _smoothed(
    job: Job, differentiable: bool, design: Design, observed: Array, asked: PyTree
) -> list[Array]:
    """One channel. It is shifted and scaled to lie within ±2, and the least sigma to be about 1."""
    used, (freedom, bounds) = design.sigma != jnp.inf, lax.stop_gradient(asked)
    level = lax.stop_gradient(take(observed, arrays.argmin(design.sigma)))
    observed = jnp.where(used, observed - level, 0)[:, None]
    unit, least = map(arrays.power_of_two, (jnp.abs(observed).max(), design.sigma.min()))
    design, observed = replace(design, sigma=design.sigma / least), observed / unit
    variance = jnp.clip(least / unit, 1e-18, 1e15) ** 2 if job.known else None
    fixed, data = lax.stop_gradient((design, observed))
    bounds = jax.tree.map(lambda a: (a - level) / unit, bounds)
    weights, best, determined = _chosen(job, fixed, data, Evidence(unit, variance, freedom), bounds)
    determined &= (design.sigma > 0).all() & (job.known | (used.sum() > (best.weights == 0).sum()))
    if freedom is not None:
        determined &= jnp.abs(best.freedom - freedom) < 0.01

    y, design = best.solution[:, None], _weighted(design, weights)

    def descent(observed: Array | float, y: Array) -> Array:  # the penalty is a constant
        fitted, pullback = jax.vjp(design.fitted, y)
        return pullback((observed - fitted) / design.sigma[:, None] ** 2)[0]

    y, noise = with_derivatives(y, descent, best.held, observed) if differentiable else y, least
    if not job.known:
        left = jnp.maximum(roughness.rows(weights, job.robust) - best.freedom, 1e-9)
        noise = jnp.sqrt(best.squares / left) * unit
        if differentiable:
            residual = (observed - design.fitted(y))[:, 0] / design.sigma
            noise = length(residual, 0) / jnp.sqrt(left) * unit
    both = jnp.hstack([level + unit * y, best.root * noise])
    both = _on_each_axis(lambda nodes, a: take(a, nodes.unsorting), design.axes, both)
    ok = nan_unless(determined & jnp.isfinite(y).all(), y.dtype)
    return [a * ok for a in (both[:, 0], both[:, 1:], noise, best.freedom, weights, best.feasible)]


@jit_auto("job")
def by_channel(job: Job, axes: list[Prepared], data: PyTree, asked: PyTree) -> PyTree:
    """y, its root, the noise, the freedom, the weights and `converged`, from the observations."""
    (ts, sigma, (observed,)), dtype = data, axes[0].x.dtype
    (freedom, bounds), rows = jax.tree.map(lambda a: a.astype(dtype), asked), ts[0].shape

    def one(observed: Array, sigma: Array, freedom: Array | None) -> list[Array]:
        design = Design.of(job.rules, axes, [*map(jnp.ravel, ts)], jnp.broadcast_to(sigma, rows))
        tables: PyTree = {"observed": observed.ravel().astype(dtype), "asked": (freedom, bounds)}
        y, *rest, weights, converged = as_solver(_smoothed, job, wide=True, design=design, **tables)
        return [y.reshape([len(a.x) for a in axes]), *rest, weights.reshape(rows), converged == 1]

    own = len(rows) if sigma.ndim > len(rows) else None, 0 if np.ndim(freedom) else None
    for _ in observed.shape[len(rows) :]:
        one = jax.vmap(one, (len(rows), *own), [len(axes), 0, 0, 0, len(rows), 0])
    return one(observed, sigma, freedom)
