"""Piecewise Chebyshev series, with coefficients of shape (pieces, terms, channels)."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxfh._jax.arrays import A, namespace, take

State = tuple[list[Array], list[Array]]  # of Clenshaw's recurrence: its last two rows


def _angles(terms: int) -> np.ndarray:
    return np.pi * (np.arange(terms) + 0.5) / terms


def sample_points(terms: int) -> np.ndarray:
    """The Chebyshev points of the first kind, as fractions of a piece."""
    return np.cos(_angles(terms) / 2) ** 2


def transformed(matrix: np.ndarray, pieces: A) -> A:
    """The matrix times the terms of each piece."""
    cast = matrix.astype(pieces.dtype)
    if isinstance(pieces, np.ndarray):
        return cast @ pieces
    return jnp.einsum("kl,plc->pkc", cast, pieces, precision=lax.Precision.HIGHEST)


def from_samples(samples: A) -> A:
    """The coefficients of the polynomials through values at the `sample_points`."""
    terms = samples.shape[1]
    # Reducing the angles as integers keeps the cosines accurate to the last digit.
    multiples = np.outer(np.arange(terms), 2 * np.arange(terms) + 1) % (4 * terms)
    matrix = np.cos(np.pi / (2 * terms) * multiples) * (2 / terms)
    matrix[0] /= 2
    # Subtracting one sample first keeps the rounding errors of the other coefficients small.
    level = samples[:, terms // 2, None]
    constant_term = namespace(level).pad(level, ((0, 0), (0, terms - 1), (0, 0)))
    return transformed(matrix, samples - level) + constant_term


def running_mean(coefficients: Array) -> Array:
    """The series of each piece's mean value from its left end up to the argument."""
    terms = coefficients.shape[1]
    matrix = np.zeros((terms, terms))
    for k, integral in enumerate(chebyshev.chebint(np.eye(terms), lbnd=-1).T):
        mean, _ = chebyshev.chebdiv(integral, [1, 1])
        matrix[: len(mean), k] = mean
    return transformed(matrix, coefficients)


def extent(breaks: Array, piece: Array) -> tuple[Array, Array]:
    """The left end of each piece, and 2 over its width."""
    left = take(breaks, piece)
    width = take(breaks, piece + 1) - left
    return left, 2 / jnp.where(width == 0, 1, width)  # 0 for a single node


def clenshaw(coefficients: list[Array] | Array, arguments: Sequence[Array]) -> list[Array]:
    """The divided differences f[s_0], f[s_0, s_1], … of a series, by Clenshaw's recurrence.

    Where the arguments are equal, these are its Taylor coefficients. A list of coefficients
    is unrolled, and an array with the terms on its first axis is looped over.
    """

    def step(state: State, coefficient: Array, factor: int = 2) -> tuple[State, None]:
        later, last = state
        lower = [coefficient, *(factor * b for b in last[:-1])]
        steps = zip(arguments, later, last, lower, strict=True)
        return (last, [factor * s * b + (c - a) for s, a, b, c in steps]), None

    shape = jnp.broadcast_shapes(arguments[0].shape, coefficients[0].shape)
    # Not zeros, so that a NaN query gives NaN.
    state = ([jnp.broadcast_to(s * 0, shape) for s in arguments],) * 2
    if isinstance(coefficients, list):
        for coefficient in coefficients[:0:-1]:
            state, _ = step(state, coefficient)
    else:
        state, _ = lax.scan(step, state, coefficients[1:], reverse=True)
    return step(state, coefficients[0], 1)[0][1]
