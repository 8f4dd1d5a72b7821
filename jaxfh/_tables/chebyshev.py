"""Piecewise Chebyshev series, with coefficients of shape (pieces, terms, channels)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxfh._arrays import take
from jaxfh._search import count_edges


def _angles(terms: int) -> np.ndarray:
    return np.pi * (np.arange(terms) + 0.5) / terms


def sample_points(terms: int) -> np.ndarray:
    """The Chebyshev points of the first kind, as fractions of a piece."""
    return np.cos(_angles(terms) / 2) ** 2


def _apply(matrix: np.ndarray, pieces: Array) -> Array:
    cast = matrix.astype(pieces.dtype)
    return jnp.einsum("kl,plc->pkc", cast, pieces, precision=lax.Precision.HIGHEST)


def from_samples(samples: Array) -> Array:
    """The coefficients of the polynomials through values at the `sample_points`."""
    terms = samples.shape[1]
    # Reducing the angles as integers keeps the cosines accurate to the last digit.
    multiples = np.outer(np.arange(terms), 2 * np.arange(terms) + 1) % (4 * terms)
    matrix = np.cos(np.pi / (2 * terms) * multiples) * (2 / terms)
    matrix[0] /= 2
    # Without its level a piece is small, and so are the rounding errors of its coefficients.
    level = samples[:, terms // 2, None]
    return _apply(matrix, samples - level) + jnp.pad(level, ((0, 0), (0, terms - 1), (0, 0)))


def running_mean(coefficients: Array) -> Array:
    """The series of each piece's mean value from its left end up to the argument."""
    terms = coefficients.shape[1]
    matrix = np.zeros((terms, terms))
    for k, integral in enumerate(chebyshev.chebint(np.eye(terms), lbnd=-1).T):
        mean, _ = chebyshev.chebdiv(integral, [1, 1])
        matrix[: len(mean), k] = mean
    return _apply(matrix, coefficients)


def locate(t: Array, breaks: Array, uneven: Array) -> tuple[Array, Array, Array]:
    """The piece of each t, the distance from its left end, and its width."""
    piece = jnp.clip(count_edges(t, breaks, uneven) - 1, 0, len(breaks) - 2)
    left = take(breaks, piece)
    width = take(breaks, piece + 1) - left
    return piece, t - left, jnp.where(width == 0, 1, width)  # 0 for a single node


def clenshaw(coefficients: Array, piece: Array, distance: Array, width: Array, nu: int) -> Array:
    """The nu-th derivative at located points, by Clenshaw's recurrence on Taylor series."""
    _, terms, channels = coefficients.shape
    stretch = 2 / width
    s = distance * stretch - 1
    if channels == 1:
        coefficients = coefficients[..., 0]
    else:
        s, stretch = s[..., None], stretch[..., None]
    later = last = [s * 0] * (nu + 1)  # not zeros, so that a NaN query gives NaN
    for k in reversed(range(terms)):
        # One gather for each coefficient fuses into the recurrence; a gather of rows does not.
        own = coefficients.at[piece, k].get(mode="promise_in_bounds", wrap_negative_indices=False)
        factor = 2 if k else 1
        lower = [own, *(factor * b for b in last[:-1])]
        new = [factor * s * b + (c - a) for a, b, c in zip(later, last, lower, strict=True)]
        later, last = last, new
    out = last[nu]
    for k in range(1, nu + 1):
        out = out * (k * stretch)
    return out[..., None] if channels == 1 else out
