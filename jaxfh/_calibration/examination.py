"""What the residuals of a fit by `smooth` say of its nodes, and of its model of the noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfh._calibration import noise as noises
from jaxfh._calibration import patterns
from jaxfh._calibration.noise import Jitter
from jaxfh._calibration.patterns import Pattern
from jaxfh._calibration.problem import Fit, Sample, Smoothing
from jaxfh._calibration.strength import MANY_ROWS
from jaxfh._engine.arrays import count_of, dot, take, total

_TOLERATED = 0.1  # in the `lasting` pattern of whitened errors: real noise is no exact AR(1)
_LARGE = 0.1  # share of the signal's variance, which must not be left unfitted
_SMALL = {1: 1e-8, 2: 2.5e-3}  # the share that is not worth more nodes, on a curve and a surface


class Verdict(NamedTuple):
    """On the nodes of a fit."""

    wants_nodes: Array  # more may help
    needs_nodes: Array  # much of the residuals is signal, so go on even if twice as many do not
    unfitted: Array  # a large part of the signal is missing


class Errors(NamedTuple):
    """Of a fit without its constraints, at the rows of a sample."""

    observed: Array
    residuals: Array
    standardised: Array  # over each row's sigma
    linked: Array
    kept: Array  # whether a row is no outlier
    variance: Array  # of the standardised residuals
    signal: Array  # the variance of the fit, in the same unit


def errors_of(problem: Smoothing, sample: Sample, sigma: Array, fit: Fit) -> Errors:
    """For a fit that gave each row this sigma."""
    rows = sample.rows
    count = count_of(rows.real, sigma.dtype)
    weights = jnp.where(rows.real, 1 / take(sigma, rows.indices), 0)
    observed = take(problem.observed[:, 0], rows.indices)
    fitted = dot(sample.basis, fit.unconstrained)
    standardised = (observed - fitted) * weights
    mean = dot(weights**2, fitted) / dot(weights, weights)
    kept = rows.real & (take(fit.weights, rows.indices) > 0)
    return Errors(
        observed=observed,
        residuals=observed - fitted,
        standardised=standardised,
        linked=rows.links(kept),
        kept=kept,
        variance=dot(standardised, standardised) / count,
        signal=total(((fitted - mean) * weights) ** 2) / count,
    )


def _pattern(sample: Sample, errors: Errors, fit: Fit) -> Pattern:
    """What is left once any correlation of the noise is taken out."""
    if sample.nearest is not None:
        return patterns.on_a_surface(errors.standardised, sample.rows.real, sample.nearest)
    whitened = fit.noise.whitened(errors.standardised[:, None], errors.linked)[:, 0]
    return patterns.along_a_curve(whitened, sample.rows.real, fit.freedom / fit.rows)


def is_saturated(problem: Smoothing, fit: Fit) -> Array:
    """Whether it is the nodes that smooth the curve, and no longer the penalty."""
    return fit.freedom > 0.7 * problem.design.count


def verdict_on_nodes(problem: Smoothing, sample: Sample, sigma: Array, fit: Fit) -> Verdict:
    """Whether the nodes are enough, by the residuals of a fit that gave each row this sigma."""
    design = problem.design
    errors = errors_of(problem, sample, sigma, fit)
    pattern = _pattern(sample, errors, fit)
    matters = errors.variance > _SMALL[min(len(design.axes), 2)] * errors.signal
    matters &= fit.rows >= MANY_ROWS
    if problem.variance is not None:  # residuals of about the known size are noise
        is_excess = errors.variance > 1.5 * problem.variance
        pattern = jax.tree.map(lambda a: a * is_excess, pattern)
    missed = pattern.share * errors.variance
    needs_nodes = matters & (pattern.share > 0.3)
    return Verdict(
        wants_nodes=matters & (pattern.is_present | is_saturated(problem, fit)),
        needs_nodes=needs_nodes,
        unfitted=needs_nodes & (missed > _LARGE * (missed + errors.signal)),
    )


def jitter_of(sample: Sample, errors: Errors) -> Jitter:
    """The noise in the differences of those rows."""
    return noises.jitter(sample.rows, errors.observed, errors.residuals, errors.kept)


def explains(
    sample: Sample, errors: Errors, sigma: Array, fit: Fit, independent: Fit, jitter: Jitter
) -> Array:
    """Whether the correlation of a fit is noise, and no kink or cycle that the curve has missed."""
    gains = independent.remls - fit.remls
    compared = jnp.stack([jnp.int32(0), independent.chosen, fit.chosen])
    is_likelier = take(gains, compared).min() > noises.GAIN  # at order 2, and at both chosen ones
    pattern = _pattern(sample, errors, fit)
    count = count_of(errors.kept, sigma.dtype)
    is_white = pattern.lasting < _TOLERATED
    is_white &= pattern.neighbourly > -jnp.maximum(3, 0.2 * jnp.sqrt(count))
    # A jump is one huge step among small ones. For normal steps Geary's ratio is 0.8.
    steps = jnp.abs(fit.noise.whitened(errors.standardised[:, None], errors.linked)[:, 0])
    is_steady = total(steps) > 0.62 * jnp.sqrt(count * dot(steps, steps))
    # The misfit of a kink correlates only the few rows beside it, and the signs of most do not.
    is_everywhere = noises.share_in_signs(errors.standardised, errors.linked) > 0.65
    # What drifts only once or twice over all the rows cannot be told from the curve.
    returns = fit.rows > 2.5 * fit.noise.inflation
    # A signal is smooth between close rows, where this noise would still jitter.
    variances = errors.variance * take(sigma, sample.rows.indices) ** 2
    jitters = noises.share_of_jitter(jitter, variances, fit.noise.correlation) > 0.25
    is_noise = is_white & is_steady & is_everywhere & returns & jitters
    return fit.determined & is_likelier & is_noise
