"""Piecewise Chebyshev series, with coefficients of shape (pieces, terms, channels)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial, chebyshev

from jaxfh._engine import sizes
from jaxfh._engine.arrays import A, Index, add_at, ceil_div, namespace, take
from jaxfh._engine.tiling import Tiling, threaded_scan

_Rows = tuple[list[Array], list[Array]]  # of Clenshaw's recurrence: its last two rows


def sample_points(terms: int) -> np.ndarray:
    """The Chebyshev points of the first kind, as fractions of a piece."""
    return np.cos(np.pi * (np.arange(terms) + 0.5) / terms / 2) ** 2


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


def of_bernstein(terms: int) -> np.ndarray:
    """The series of each Bernstein polynomial C(n, i) uⁱ (1 − u)ⁿ⁻ⁱ in a row, for u = (1 + s)/2."""
    u = Polynomial([0.5, 0.5])
    n = terms - 1
    polynomials = (math.comb(n, i) * u**i * (1 - u) ** (n - i) for i in range(terms))
    return np.array([chebyshev.poly2cheb(b.coef) for b in polynomials])


def running_mean(coefficients: Array) -> Array:
    """The series of each piece's mean value from its left end up to the argument."""
    terms = coefficients.shape[1]
    matrix = np.zeros((terms, terms))
    for k, integral in enumerate(chebyshev.chebint(np.eye(terms), lbnd=-1).T):
        mean, _ = chebyshev.chebdiv(integral, [1, 1])
        matrix[: len(mean), k] = mean
    return transformed(matrix, coefficients)


def differentiated(breaks: Array, series: Array, order: int) -> Array:
    """The series of a derivative in t, with as many terms."""
    terms = series.shape[1]
    in_s = transformed(chebyshev.chebder(np.eye(terms + order, terms), order), series)
    _, stretch = extent(breaks, np.arange(len(series), dtype=np.int32))
    return math.prod([stretch[:, None, None]] * order, start=in_s)  # a power alone might overflow


def integrated(breaks: A, series: A) -> A:
    """The series of the integral from each piece's left end, which has one more term."""
    in_s = transformed(chebyshev.chebint(np.eye(series.shape[1]), lbnd=-1), series)
    return in_s * (namespace(breaks).diff(breaks) / 2)[:, None, None]


def extent(breaks: Array, piece: Index) -> tuple[Array, Array]:
    """The left end of each piece, and its stretch. Its variable is s = (t − left) · stretch − 1."""
    left = take(breaks, piece)
    width = take(breaks, piece + 1) - left
    return left, 2 / jnp.where(width == 0, 1, width)  # 0 for a single node


def polynomials(s: Array, family: np.ndarray, order: int) -> Array:
    """A derivative of some series, which are the columns of `family`. The last axis of s is 1."""
    derived = chebyshev.chebder(family, order)
    powers = np.zeros_like(derived)
    for i, series in enumerate(derived.T):
        own = chebyshev.cheb2poly(series)
        powers[: len(own), i] = own
    out = s * 0  # not zeros, so that a NaN query gives NaN
    for row in powers[::-1].astype(s.dtype):
        out = out * s + row[(None,) * (s.ndim - 1)]
    return out


def of_hermite(terms: int) -> np.ndarray:
    """In each column, the series with one derivative of 1 at one end, and all others 0.

    Those of s = −1 come first, from the value on.
    """
    derivatives = [chebyshev.chebder(np.eye(terms), order) for order in range(terms // 2)]
    at_ends = [chebyshev.chebval(s, own) for s in (-1, 1) for own in derivatives]
    return np.linalg.inv(at_ends)


def clenshaw(coefficients: list[Array] | Array, s: Array, count: int = 1) -> list[Array]:
    """The first `count` Taylor coefficients of Σ c_k T_k at s, by Clenshaw's recurrence:

        b_k = 2 s b_{k+1} − b_{k+2} + c_k,    and the sum is    s b_1 − b_2 + c_0.

    The Taylor coefficient m of each b obeys the same, with 2 b_{k+1} of m − 1 in place of c_k.
    A list of coefficients is unrolled. An array, with the terms on its first axis, is looped over.
    """

    def step(state: _Rows, coefficient: Array, factor: int = 2) -> tuple[_Rows, None]:
        older, newer = state
        sources = [coefficient, *(factor * b for b in newer[:-1])]
        newest = [factor * s * newer[m] + (sources[m] - older[m]) for m in range(count)]
        return (newer, newest), None

    shape = jnp.broadcast_shapes(s.shape, coefficients[0].shape)
    zeros = [jnp.broadcast_to(s * 0, shape)] * count  # which are NaN if s is
    state = zeros, zeros
    if isinstance(coefficients, list):
        for coefficient in coefficients[:0:-1]:
            state, _ = step(state, coefficient)
    else:
        state, _ = lax.scan(step, state, coefficients[1:], reverse=True)
    (_, taylor), _ = step(state, coefficients[0], factor=1)
    return taylor


def moments(weights: Array, piece: Array, s: Array, terms: int, pieces: int) -> Array:
    """The sums of weights · T_k(s) on each piece, which are the gradient in the coefficients.

    It first sums products of T_1, T_2, T_4, …, one for each bit of k. A query's row of those is a
    few vector operations, where a recurrence would take a scalar one for each entry.
    """
    count = ceil_div(terms, 4) * 4  # whole vector registers
    channels = weights.shape[1]
    bits = np.arange(count) >> np.arange((count - 1).bit_length())[:, None, None] & 1

    def products(s: A) -> A:
        factors = []
        for bit in bits.astype(s.dtype):
            factors.append(s[:, None] * bit + (1 - bit))
            s = 2 * s * s - 1  # T_2m = 2 T_m² − 1
        return math.prod(factors[1:], start=factors[0])

    def add_tile(sums: Array, tile: list[Array]) -> tuple[Array, None]:
        weights, piece, s = tile
        return add_at(sums, piece, weights[:, :, None] * products(s)[:, None]), None

    tiling = Tiling.plan(len(s), max(1, sizes.MATRIX_ENTRIES // (count * max(channels, 1))))
    tiles = [tiling.split(weights, zeros=True), tiling.split(piece), tiling.split(s)]
    sums, _ = threaded_scan(add_tile, jnp.zeros((pieces, channels, count), s.dtype), tiles)

    # The products are another basis of the same polynomials, so a matrix turns them into the T_k.
    points = 2 * sample_points(count) - 1
    matrix = np.linalg.solve(products(points), chebyshev.chebvander(points, terms - 1))
    return transformed(matrix.T, sums.mT)
