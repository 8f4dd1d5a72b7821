"""The rounds of `smooth`. Each is a fit, whose residuals say what to try in the next.

1. A robust fit settles the weights of its rows.
2. If the size of the noise varies, the curve is fitted again with that size.
3. If neighbours correlate, the correlation is iterated, and kept if it explains them.

Most data need only one round. All rounds share one loop, so that the fit is compiled once.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._calibration import noise as noises
from jaxfh._calibration import outliers
from jaxfh._calibration import problem as problems
from jaxfh._calibration.examination import (
    Verdict,
    errors_of,
    explains,
    is_saturated,
    jitter_of,
    verdict_on_nodes,
)
from jaxfh._calibration.neighbours import all_rows
from jaxfh._calibration.noise import Noise
from jaxfh._calibration.problem import Fit, Job, Reduction, Smoothing
from jaxfh._calibration.strength import EXACT, MANY_ROWS
from jaxfh._engine.arrays import chosen_by, count_of, total
from jaxfh._engine.branches import any_in_batch, if_any, is_shared
from jaxfh._engine.wrapping import one_at_a_time

_NOISE_ROUNDS = 9  # at most, after the first fit
_FIRST_CORRELATION = 0.7  # to try, since a fit that assumes none takes much of the noise for signal


class _Plain(NamedTuple):
    """The reduction of the first round, if it is done beforehand."""

    is_done: Array
    reduction: Reduction


class _Round(NamedTuple):
    """Between two fits."""

    number: Array
    weights: Array  # to try next
    noise: Noise  # likewise
    last: Array  # the values of the last fit
    best: Fit
    verdict: Verdict
    done: Array


def _after_noise(
    job: Job, problem: Smoothing, state: _Round, fit: Fit, sigma: Array, count: Array
) -> _Round:
    """What follows a fit of a curve, which was the `count`-th with its final weights, from 0."""
    assert problem.in_time is not None
    in_time = problem.in_time
    errors = errors_of(problem, in_time, sigma, fit)
    jitter = jitter_of(in_time, errors)
    has_noise = (errors.variance > EXACT * errors.signal) & (fit.rows >= MANY_ROWS)
    rho = fit.noise.correlation
    is_independent = rho == 0

    # The size. Residuals that the differences hardly see are a misfit, which has no say in it.
    in_phase = problem.in_phase or in_time
    by_phase = jitter
    if problem.in_phase:
        by_phase = jitter_of(in_phase, errors_of(problem, in_phase, sigma, fit))
    sized, varies = noises.uneven(in_phase.rows, by_phase)
    is_seen = noises.share_of_jitter(by_phase, errors.variance, jnp.zeros_like(rho)) > 0.01
    resizes = (count == 0) & has_noise & varies & is_seen

    # The correlation. It can also hide in a very flexible fit.
    share = fit.freedom / fit.rows
    estimate = noises.next_correlation(errors.standardised, errors.linked, rho, share)
    significance = jnp.abs(estimate) * jnp.sqrt(count_of(errors.linked, rho.dtype))
    may_be_correlated = (significance > (3.3 if problem.design.is_long else 2.5)) | (share > 0.2)
    first = jnp.where(estimate < -0.1, estimate, jnp.maximum(estimate, _FIRST_CORRELATION))
    settled = (jnp.abs(estimate - rho) < 0.04 * (1 - jnp.abs(rho))) | (count >= _NOISE_ROUNDS)
    settled |= ~(jnp.abs(estimate) > 0.05)
    accepted = ~is_independent & settled & explains(in_time, errors, sigma, fit, state.best, jitter)
    if job.judges_nodes:  # then what is left may be a misfit, which more nodes would mend
        accepted &= ~is_saturated(problem, fit)

    correlated = fit.noise._replace(correlation=jnp.where(is_independent, first, estimate))
    no_verdict = jax.tree.map(jnp.zeros_like, state.verdict)
    verdict = chosen_by(accepted, no_verdict, state.verdict)
    return state._replace(
        noise=chosen_by(resizes, sized, correlated),
        best=chosen_by(is_independent | accepted, fit, state.best),
        verdict=verdict,
        done=jnp.where(is_independent, ~resizes & ~(has_noise & may_be_correlated), settled),
    )


def _robust_weights(
    job: Job, problem: Smoothing, fitted: Array, residual: Array, late: Array
) -> Array:
    """Rows are near each other by their t, or on a surface by their fitted values."""
    design = problem.design
    observed = problem.observed[:, 0] / design.sigma
    used = design.sigma != jnp.inf
    nearby = problem.nearby or all_rows(fitted, used)
    return outliers.reweighed(
        residual, observed, used, nearby=nearby, variance=problem.variance, eps=job.eps, late=late
    )


def _after_outliers(job: Job, problem: Smoothing, state: _Round, fit: Fit) -> _Round:
    """What follows a fit whose weights are not final."""
    design = problem.design
    fitted = design.fitted(fit.solution[:, None])[:, 0]
    residual = (problem.observed[:, 0] - fitted) / design.sigma
    residual = outliers.studentised(residual, fit.weights, design.variances(fit.root))
    late = state.number > outliers.HUBER_ROUNDS
    return state._replace(weights=_robust_weights(job, problem, fitted, residual, late))


def _models_noise(job: Job, problem: Smoothing) -> bool:
    return job.models_noise and len(problem.observed) >= MANY_ROWS


def _round(job: Job, problem: Smoothing, plain: _Plain | None, state: _Round) -> _Round:
    """One fit. The first may have its `plain` reduction at hand."""
    noise = logs = None
    log_determinant = jnp.zeros_like(state.noise.correlation)
    if _models_noise(job, problem):
        noise = state.noise
        logs = problems.log_sizes(problem.design, noise)
        rows = outliers.effective_rows(state.weights, job.robust)
        log_determinant = 2 * total(logs) + (rows - 1) * jnp.log1p(-(noise.correlation**2))
    design = problems.weighted(problem.design, state.weights, logs)

    def reduce() -> Reduction:
        return problems.reduction(job, problem, design, state.weights, noise, state.last)

    if plain is None:
        reduced = reduce()
    else:
        is_new = any_in_batch((state.number > 0) | ~plain.is_done)
        reduced = lax.cond(is_new, reduce, lambda: plain.reduction)
    count = state.number - (outliers.ROUNDS - 1) * job.robust  # from 0 on, the weights are final
    fit = problems.best_fit(
        job, problem, reduced, state.weights, state.noise, log_determinant, constrained=count >= 0
    )

    state = state._replace(number=state.number + 1, last=fit.unconstrained)
    if job.judges_nodes:
        sample = problem.in_phase or problem.in_time
        assert sample is not None
        verdict = verdict_on_nodes(problem, sample, design.sigma, fit)
        state = state._replace(
            verdict=chosen_by(state.noise.correlation == 0, verdict, state.verdict)
        )
    if noise is None:
        final = state._replace(best=fit, done=jnp.bool(True))
    else:
        final = _after_noise(job, problem, state, fit, design.sigma, count)
    if not job.robust:
        return final
    return chosen_by(count >= 0, final, _after_outliers(job, problem, state, fit))


def _start(job: Job, problem: Smoothing) -> _Round:
    observed = problem.observed[:, 0]
    count = problem.design.count
    weights = (problem.design.sigma != jnp.inf).astype(observed.dtype)
    if job.robust:  # the median, which is 0, is the first fit
        residual = observed / problem.design.sigma
        weights = _robust_weights(job, problem, 0 * observed, residual, late=jnp.bool(False))

    number = jnp.zeros((), observed.dtype)
    vector = jnp.zeros(count, observed.dtype)
    matrix = jnp.zeros((count, count), observed.dtype)
    no = jnp.bool(False)
    noise = Noise.even(observed.dtype)
    nothing = Fit(
        weights=weights,
        noise=noise,
        solution=vector,
        unconstrained=vector,
        root=matrix,
        held=matrix,
        feasible=no,
        determined=no,
        rows=number,
        freedom=number,
        squares=number,
        score=number,
        remls=jnp.zeros_like(problem.penalties.price),
        chosen=jnp.int32(0),
    )
    verdict = Verdict(wants_nodes=no, needs_nodes=no, unfitted=no)
    return _Round(
        number=jnp.int32(0),
        weights=weights,
        noise=noise,
        last=vector,
        best=nothing,
        verdict=verdict,
        done=no,
    )


def _looped(job: Job, problem: Smoothing, plain: _Plain | None) -> tuple[Fit, Verdict]:
    step = partial(_round, job, problem, plain)
    end = lax.while_loop(lambda state: ~state.done, step, _start(job, problem))
    return end.best, end.verdict


def fitted(job: Job, problem: Smoothing) -> tuple[Fit, Verdict]:
    """The last fit that was accepted, and the verdict on its nodes."""
    if not job.robust and not _models_noise(job, problem):
        end = _round(job, problem, None, _start(job, problem))
        return end.best, end.verdict
    plain = None
    if not job.robust and not problem.design.is_long:
        # Outside the loop, curves that share their t also share most of the first reduction.
        shared = is_shared(problem.design, problem.observed)
        reduce = partial(problems.reduction, job)
        weights = _start(job, problem).weights
        plain = _Plain(
            is_done=shared, reduction=if_any(shared, reduce, problem, problem.design, weights)
        )
    return one_at_a_time(partial(_looped, job), problem, plain)
