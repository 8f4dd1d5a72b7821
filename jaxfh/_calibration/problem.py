"""One channel of `smooth`, and its fit for given weights and a given noise."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._calibration import (
    interior_point,
    neighbours,
    outliers,
    patterns,
    penalties,
    placement,
    ranking,
    shapes,
    thin_plate,
)
from jaxfh._calibration.design import Design
from jaxfh._calibration.neighbours import Neighbours
from jaxfh._calibration.noise import Noise
from jaxfh._calibration.penalties import Penalty
from jaxfh._calibration.ranking import Candidates, Nearest
from jaxfh._calibration.shapes import Limits
from jaxfh._calibration.solver import Reduced
from jaxfh._calibration.strength import Evidence
from jaxfh._calibration.unknowns import completed, mean_weights, on_each_axis
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine.arrays import count_of, dot, take, total
from jaxfh._engine.branches import any_in_batch

_ON_A_SURFACE = 2048  # rows that are searched for a pattern, each against all others


class Job(NamedTuple):
    """All that is static."""

    rules: tuple[Outside, ...]
    known: bool  # whether sigma is
    robust: bool
    shapes: tuple[str, ...]
    judges_nodes: bool  # whether they are ours, and must be enough
    eps: float  # of the caller's numbers

    @property
    def models_noise(self) -> bool:
        """Whether the noise may turn out to be uneven or correlated."""
        return not self.known and len(self.rules) == 1


class Sample(NamedTuple):
    """Rows whose residuals are examined. They are all the rows of a curve that is not long."""

    rows: Neighbours
    basis: Array  # at those rows
    nearest: Array | None = None  # on a surface, the nearest other entry


class Smoothing(NamedTuple):
    """All arrays. The observations have a size of about 1, and the least sigma is about 1."""

    design: Design
    observed: Array  # one column
    variance: Array | None  # of a weighted residual, if it is known
    freedom: Array | None  # if it is asked for
    bounds: Limits
    values: Array  # the matrix from the unknowns to the sorted values
    penalties: Penalty
    in_time: Sample | None
    in_phase: Sample | None  # with a period, the same in the order within one turn
    nearby: Neighbours | None  # all rows in that order, for the robust fit of a curve


class Reduction(NamedTuple):
    """The part of a fit that takes O(n³) time. Most of it depends only on t and the weights."""

    data: Reduced  # in the unknowns
    norms: Array
    candidates: Candidates


class Fit(NamedTuple):
    """The best fit for some weights and noise. Its vectors are sorted values."""

    weights: Array  # of the rows
    noise: Noise
    solution: Array
    unconstrained: Array
    root: Array  # of the covariance, for weighted residuals of variance 1
    held: Array  # the same with the constraints that hold the solution
    feasible: Array
    determined: Array
    rows: Array  # their effective number
    freedom: Array
    squares: Array
    score: Array  # the AICc
    remls: Array  # of all candidates
    chosen: Array  # the index of the best


def in_order_of(design: Design, t: Array) -> Neighbours:
    """The rows of a curve by this coordinate."""
    ordered = neighbours.some_runs if design.is_long else neighbours.all_rows
    return ordered(t, design.sigma != jnp.inf)


def _sample_of_curve(design: Design, t: Array) -> Sample:
    rows = in_order_of(design, t)
    return Sample(rows=rows, basis=design.rows([take(design.ts[0], rows.indices)]))


def _sample_of_surface(design: Design) -> Sample:
    every = jnp.arange(len(design.sigma), dtype=jnp.int32)
    index = take(every, placement.scattered(len(every), _ON_A_SURFACE))
    ts = [take(t, index) for t in design.ts]
    real = take(design.sigma, index) != jnp.inf
    rows = Neighbours(indices=index, t=ts[0], real=real, linked=jnp.zeros_like(real))
    return Sample(rows=rows, basis=design.rows(ts), nearest=patterns.nearest_rows(ts, real))


def posed(
    job: Job,
    design: Design,
    observed: Array,
    variance: Array | None,
    freedom: Array | None,
    bounds: Limits,
) -> Smoothing:
    """The problem, with all that no round changes."""
    in_time = in_phase = nearby = None
    if len(design.axes) > 1:
        candidates = thin_plate.of_grid(design.axes)
        in_time = _sample_of_surface(design) if job.judges_nodes else None
    else:
        (nodes,) = design.axes
        (t,) = design.ts
        in_time = _sample_of_curve(design, t)
        if nodes.axis.periodic:
            in_phase = _sample_of_curve(design, nodes.axis.wrap(t))
        if job.robust:
            nearby = neighbours.all_rows(nodes.axis.wrap(t), design.sigma != jnp.inf)
        ascending = jnp.where(in_time.rows.real, in_time.rows.t, jnp.inf)
        quantiles = placement.quantiles(ascending, t.min(), t.max())
        # Two degrees of freedom must give a straight line, so those go without the logarithm.
        candidates = penalties.of_curve(nodes, quantiles if freedom is None else None)
    return Smoothing(
        design=design,
        observed=observed,
        variance=variance,
        freedom=freedom,
        bounds=bounds,
        values=on_each_axis(completed, design.axes, jnp.eye(design.count, dtype=observed.dtype)),
        penalties=candidates,
        in_time=in_time,
        in_phase=in_phase,
        nearby=nearby,
    )


def log_sizes(design: Design, noise: Noise) -> Array:
    """Of the noise in each row of a curve."""
    t = lax.stop_gradient(design.axes[0].axis.wrap(design.ts[0]))
    is_uneven = any_in_batch(noise.log_sizes != 0)
    logs = lax.cond(is_uneven, noise.log_size, jnp.zeros_like, t)
    return jnp.where(design.sigma == jnp.inf, 0, logs)


def weighted(design: Design, weights: Array, logs: Array | None = None) -> Design:
    """The design in which each row has the sigma of its weight, and of the size of its noise."""
    sigma = design.sigma / jnp.sqrt(jnp.where(weights > 0, weights, 1))
    if logs is not None:
        sigma *= jnp.exp(logs)
    return replace(design, sigma=jnp.where(weights > 0, sigma, jnp.inf))


def links(rows: Neighbours, design: Design) -> Array:
    """Those among the rows that a `weighted` design has not rejected."""
    return rows.links(take(design.sigma, rows.indices) != jnp.inf)


def _reduced(
    problem: Smoothing, design: Design, noise: Noise | None, last: Array | None
) -> Reduced:
    """The rows as independent ones of variance 1, reduced to as many as there are values."""
    if len(design.axes) > 1:
        return design.reduced(problem.observed)
    if not design.is_long:
        assert problem.in_time is not None
        rows, basis, _ = problem.in_time
        weights = 1 / take(design.sigma, rows.indices)[:, None]
        matrix = basis * weights
        target = take(problem.observed, rows.indices) * weights
        if noise is not None:
            matrix, target = (noise.whitened(a, links(rows, design)) for a in (matrix, target))
        return Reduced.empty(design.count, target).with_rows(matrix, target)

    data = design.reduced(problem.observed)
    if noise is None or last is None:
        return data
    # Each value is a mean of very many rows, so a correlation only inflates its variance. What
    # the `last` fit then seems to miss by less is noise, and moves to the rest.
    missed = data.squares(last) - data.rest
    return Reduced(
        matrix=data.matrix / jnp.sqrt(noise.inflation),
        target=data.target / jnp.sqrt(noise.inflation),
        rest=data.rest + missed * jnp.maximum(1 - 1 / noise.inflation, 0),
    )


def _typical_norm(problem: Smoothing, design: Design) -> Array:
    """The square of a typical column of the weighted basis."""
    if len(design.axes) == 1 and not design.is_long:
        assert problem.in_time is not None
        rows, basis, _ = problem.in_time
        squares = total(basis**2) / take(design.sigma, rows.indices) ** 2
    else:  # a row of the basis has a length of about 1
        squares = take(design.sigma, placement.scattered(len(design.sigma))) ** -2
    return ranking.typical_sum(squares) * (len(design.sigma) / len(squares) / design.count)


def _evidence(job: Job, problem: Smoothing, weights: Array) -> Evidence:
    return Evidence(
        rows=outliers.effective_rows(weights, job.robust),
        variance=problem.variance,
        freedom=problem.freedom,
    )


def reduction(
    job: Job,
    problem: Smoothing,
    design: Design,
    weights: Array,
    noise: Noise | None = None,
    last: Array | None = None,
) -> Reduction:
    """For a `weighted` design. Correlated noise needs the `last` fit."""
    data = _reduced(problem, design, noise, last)
    data = data._replace(matrix=dot(data.matrix, problem.values))
    norms = jnp.full(design.count, _typical_norm(problem, design))
    means = mean_weights(design.axes)[None]
    evidence = _evidence(job, problem, weights)
    return Reduction(
        data=data,
        norms=norms,
        candidates=ranking.prepared(data, problem.penalties, norms, means, evidence),
    )


def _nearest(job: Job, problem: Smoothing, applies: Array) -> Nearest | None:
    """The step from a fit to the nearest one that keeps to the shapes and bounds."""
    if not job.shapes and not jax.tree.leaves(problem.bounds):
        return None
    (nodes,) = problem.design.axes
    values = problem.values
    rows = shapes.margins(nodes, values, job.shapes, jax.tree.map(jnp.zeros_like, problem.bounds))
    at_zero = shapes.margins(nodes, 0 * values[:, :1], job.shapes, problem.bounds)[:, 0]

    def nearest(y: Array, root: Array) -> tuple[Array, Array, Array]:
        margins = jnp.where(applies, at_zero + dot(rows, y), 1)
        return interior_point.nearest(root, rows, margins, jnp.abs(y).max())

    return nearest


def best_fit(
    job: Job,
    problem: Smoothing,
    reduced: Reduction,
    weights: Array,
    noise: Noise,
    log_determinant: Array,
    constrained: Array,
) -> Fit:
    """Its scores include the `log_determinant` of the noise, so that fits can be compared."""
    evidence = _evidence(job, problem, weights)
    nearest = _nearest(job, problem, constrained)
    best, chosen, remls = ranking.ranked(
        reduced.data, reduced.candidates, evidence, nearest=nearest
    )
    determined = ranking.is_determined(best.basis, best.weights, best.root, reduced.norms, job.eps)
    if not job.known:  # one more row than the penalty leaves free must tell the noise
        free = count_of(best.weights == 0, weights.dtype)
        determined &= count_of(weights > 0, weights.dtype) > free
    if problem.freedom is not None:
        determined &= jnp.abs(best.freedom - problem.freedom) < 0.01
    return Fit(
        weights=weights,
        noise=noise,
        solution=dot(problem.values, best.solution),
        unconstrained=dot(problem.values, best.unconstrained),
        root=dot(problem.values, best.root),
        held=dot(problem.values, best.held),
        feasible=best.feasible,
        determined=determined,
        rows=evidence.rows,
        freedom=best.freedom,
        squares=best.squares,
        score=best.score + log_determinant,
        remls=remls + log_determinant,
        chosen=chosen,
    )
