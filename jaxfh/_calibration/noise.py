"""Noise whose size varies along t, and that is correlated from row to row.

Divided by their sizes, the errors follow a first-order autoregression in the order of t:

    e[i] = ρ e[i − 1] + √(1 − ρ²) · (a new, independent error)
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._calibration.neighbours import Neighbours, resolution, running_median, windows
from jaxfh._engine.arrays import argmin, count_of, dot, shifted, take, total

PLACES = 32  # at which the size is kept
GAIN = 10  # in −2 log likelihood, that either kind of noise must bring
_ORDER = 4  # of the differences that show the noise
_OVERLAP = 2.8  # of their squares tell as much as one independent square
_CAP = 25  # times the running median, beyond which a square is a kink or an outlier
_COSINES = 16  # in the logarithm of the variance
_STIFFNESSES = (1000, 100, 10, 1, 0.1)  # that are tried for it


class Noise(NamedTuple):
    """The noise of a curve, relative to its root mean square."""

    places: Array  # ascending t
    log_sizes: Array  # linear between the places, and constant beyond them
    correlation: Array  # ρ

    @classmethod
    def even(cls, dtype: np.dtype) -> "Noise":
        """Independent, and of one size."""
        zeros = jnp.zeros(PLACES, dtype)
        return cls(places=zeros, log_sizes=zeros, correlation=jnp.zeros((), dtype))

    def log_size(self, t: Array) -> Array:
        """At any t, as a sum of ramps, which needs no search and allows equal places."""
        places, logs = (lax.expand_dims(a, range(t.ndim)) for a in (self.places, self.log_sizes))
        gaps = jnp.diff(places)
        ramps = (t[..., None] - places[..., :-1]) / jnp.where(gaps > 0, gaps, 1)
        return self.log_sizes[0] + (jnp.clip(ramps, 0, 1) * jnp.diff(logs)).sum(-1)

    def whitened(self, errors: Array, linked: Array) -> Array:
        """The independent parts of columns of errors, by the Prais–Winsten transformation."""
        rho = jnp.where(linked, self.correlation, 0)[:, None]
        return (errors - rho * shifted(errors, -1)) / jnp.sqrt(1 - rho**2)

    @property
    def inflation(self) -> Array:
        """The variance of a mean of many errors, over that for independent ones."""
        return (1 + self.correlation) / (1 - self.correlation)


class Jitter(NamedTuple):
    """The noise as it shows in each few neighbours, where a misfit of the curve does not reach."""

    factors: Array  # of the rows in each divided difference, with a sum of squares of 1
    squares: Array  # of those differences
    medians: Array  # running
    counts: Array  # whether a square is one of linked rows


def _difference_factors(t: Array) -> Array:
    """For the window that ends at each row. Tied rows count as slightly apart."""
    gaps = windows(t - shifted(t, -1), _ORDER)
    span = gaps.sum(1, keepdims=True)
    gaps = jnp.maximum(gaps / jnp.where(span > 0, span, 1), 1e-6)
    x = dot(gaps, jnp.triu(jnp.ones((_ORDER, _ORDER + 1), t.dtype), 1))
    factors = 1 / (x[:, :, None] - x[:, None] + np.eye(_ORDER + 1, dtype=t.dtype)).prod(2)
    return factors / jnp.linalg.norm(factors, axis=1, keepdims=True)


def jitter(rows: Neighbours, observed: Array, residuals: Array, kept: Array) -> Jitter:
    """From the observations and the residuals of some rows, of which outliers are not `kept`."""
    factors = _difference_factors(rows.t)
    counts = windows(rows.links(kept), _ORDER).all(1)
    # A fast cycle reaches the differences of the observations, and a kink's ringing the residuals'.
    raw, fitted = ((factors * windows(a, _ORDER + 1)).sum(1) ** 2 for a in (observed, residuals))
    squares = jnp.where(counts, jnp.minimum(raw, fitted), 0)
    # Equal readings do not show that the noise is 0, and no row may get a boundless weight.
    rounding = resolution(observed, rows.linked) ** 2 / 12
    squares = jnp.maximum(squares, rounding)
    medians = running_median(squares, counts, 21)
    squares = jnp.where(counts, jnp.minimum(squares, _CAP * medians), 0)
    floor = 1e-4 * total(squares) / count_of(counts, squares.dtype)
    return Jitter(factors=factors, squares=squares + floor, medians=medians + floor, counts=counts)


def share_of_jitter(found: Jitter, variances: Array, correlation: Array) -> Array:
    """The mean square of the differences, over what noise of these `variances` would give."""
    lags = np.abs(np.subtract.outer(*[np.arange(_ORDER + 1, dtype=np.int32)] * 2))
    powers = jnp.stack([correlation**lag for lag in range(_ORDER + 1)])
    expected = (dot(found.factors, take(powers, lags)) * found.factors).sum(1)
    seen = jnp.where(found.counts, found.squares / variances, 0)
    return total(seen) / total(jnp.where(found.counts, expected, 0))


def uneven(rows: Neighbours, found: Jitter) -> tuple[Noise, Array]:
    """The size of the noise along t, and whether it clearly varies.

    This is a penalised gamma regression of the squares, with a logarithmic link. The logarithm is
    a series of cosines in the rank of t. They are orthogonal, so Fisher's scoring needs no solver.
    """
    dtype = rows.t.dtype
    count = count_of(rows.real, dtype)
    frequencies = np.pi * np.arange(_COSINES, dtype=dtype)

    def cosines(ranks: Array) -> Array:
        return jnp.cos(jnp.clip(ranks / count, 0, 1)[:, None] * frequencies)

    basis = cosines(jnp.arange(len(rows.t), dtype=dtype) + 0.5 - _ORDER / 2)
    weights = found.counts.astype(dtype) / _OVERLAP
    mean = dot(weights, found.squares) / total(weights)
    squares = found.squares / mean
    information = dot(weights, basis**2)
    penalty = np.array(_STIFFNESSES, dtype)[:, None] * (frequencies / np.pi) ** 3 / 30

    def scored(_: int, series: Array) -> Array:
        misses = jnp.minimum(squares * jnp.exp(-dot(series, basis.T)) - 1, 2 * _CAP)
        return series + (dot(weights * misses, basis) - penalty * series) / (information + penalty)

    # The median of a squared normal number is 0.455.
    logs = jnp.log(jnp.where(found.counts, found.medians / mean / 0.455, 1))
    start = dot(weights * logs, basis) / (information + penalty)
    series = lax.fori_loop(0, 8, scored, start)

    logs = dot(series, basis.T)
    freedom = (information / (information + penalty)).sum(1) - 1
    scores = dot(logs + squares * jnp.exp(-logs), weights) + 2 * freedom
    scores = jnp.where(jnp.isnan(scores), jnp.inf, scores)
    varies = scores.min() < total(weights) - GAIN

    # Tied rows share the middle of their ranks.
    ranks = np.linspace(0, 1, PLACES, dtype=dtype) * jnp.maximum(count - 1, 0)
    places = take(rows.t, jnp.round(ranks).astype(jnp.int32))
    below = total(jnp.where(rows.real, (1 + jnp.sign(places[:, None] - rows.t)) / 2, 0))
    log_sizes = dot(cosines(below), take(series, argmin(scores))) / 2
    noise = Noise(places, log_sizes, correlation=jnp.zeros((), dtype))
    mean_square = total(jnp.where(rows.real, jnp.exp(2 * noise.log_size(rows.t)), 0)) / count
    return noise._replace(log_sizes=log_sizes - jnp.log(mean_square) / 2), varies


def _of_neighbours(errors: Array, linked: Array) -> Array:
    """The correlation of each error with the one before, by Burg's formula."""
    before = jnp.where(linked, shifted(errors, -1), 0)
    own = jnp.where(linked, errors, 0)
    return 2 * dot(own, before) / (dot(own, own) + dot(before, before))


def share_in_signs(errors: Array, linked: Array) -> Array:
    """The correlation that the signs alone imply, over the whole one. For normal errors it is 1."""
    of_signs = jnp.sin(np.pi / 2 * _of_neighbours(jnp.sign(errors), linked))
    return of_signs / _of_neighbours(errors, linked)


def next_correlation(errors: Array, linked: Array, last: Array, share: Array) -> Array:
    """ρ from the residuals of a fit that assumed the `last` one and has this share of freedom.

    The fit has taken the noise's frequencies up to about π · share. Like a step of the EM
    algorithm for REML, this gives their variance back.
    """
    seen = _of_neighbours(errors, linked)
    # The integrals of the autoregression's spectrum up to there, alone and times cos ω.
    share = jnp.minimum(share, 0.9)
    taken = 2 / np.pi * jnp.arctan((1 + last) / (1 - last) * jnp.tan(np.pi * share / 2))
    safe = jnp.where(last == 0, 1, last)
    with_cosine = ((1 + last**2) * taken - (1 - last**2) * share) / (2 * safe)
    with_cosine = jnp.where(last == 0, jnp.sin(np.pi * share) / np.pi, with_cosine)
    return jnp.clip((1 - taken) * seen + with_cosine, -0.95, 0.995)
