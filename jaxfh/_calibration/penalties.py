"""The measures of roughness among which a calibration chooses.

Every calibration minimises |residuals|² + Σ λ |D y|², with a λ for each axis and channel. D takes
the divided differences of some order q, as in Whittaker's graduation and in P-splines. In the
basis of its right singular vectors a penalty is diagonal.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes.axis import Axis
from jaxfh._calibration.unknowns import is_spare
from jaxfh._engine.arrays import argmin, take
from jaxfh._engine.branches import if_any
from jaxfh._engine.wrapping import one_at_a_time
from jaxfh._method import Prepared

CURVE_ORDERS = (2, 3, 4, 5, 6)
PRICE = 2  # in AICc, of any penalty but the plainest, or noise would often bend a line
_CROWDED = 0.01  # the unevenness of rows from which a logarithm is worth trying


class Penalty(NamedTuple):
    """For the unknowns `basis` · c, each λ multiplies a sum Σ weights · c².

    Several candidates are stacked on a first axis. The first of them is the safest in a gap.
    """

    basis: Array  # orthogonal
    weights: Array  # a row for each λ
    order: Array
    price: Array  # in AICc; infinite for a candidate that does not apply


def differences(nodes: Prepared, y: Array, highest: int) -> list[tuple[Array, Array]]:
    """For the orders from 1 on: the divided differences of columns, and the mean gap of each.

    Both are in units of the mean gap of all nodes. Any that would reach across a repeated node
    are 0.
    """
    count = len(y)
    x, extension = nodes.axis.extended(jnp.arange(count + highest, dtype=jnp.int32))
    span = nodes.axis.edges[-1] - x[0]
    intervals = jnp.asarray(nodes.distinct - 1 + nodes.axis.periodic, x.dtype)
    per_gap = intervals / jnp.where(span == 0, 1, span)
    is_open = (jnp.diff(x) != 0)[:, None]

    y = take(y, extension)
    whole = ~is_spare(nodes)
    by_order = []
    for order in range(1, highest + 1):
        whole &= is_open[order - 1 :][:count]
        width = (x[order:] - x[:-order])[:, None]
        gap = jnp.where(x[order:, None] == x[:-order, None], 1, width * per_gap / order)
        y = jnp.diff(y, axis=0) / gap
        by_order.append((jnp.where(whole, y[:count], 0), gap[:count]))
    return by_order


def difference_matrices(nodes: Prepared, highest: int) -> Array:
    """The matrix D of each order from 1 on. |D y|² is about the integral of a squared derivative.

    The row of a spare node holds its unknown at 0.
    """
    units = jnp.eye(len(nodes.x), dtype=nodes.x.dtype)
    matrices = [rows * jnp.sqrt(gap) for rows, gap in differences(nodes, units, highest)]
    return jnp.where(is_spare(nodes), units, jnp.stack(matrices))


def diagonalised(matrix: Array) -> tuple[Array, Array]:
    """The basis and the weights of |matrix y|². Weights that are only rounding become 0."""

    def stacked(matrix: Array) -> Array:
        _, values, vectors = jnp.linalg.svd(matrix, full_matrices=False)
        return jnp.vstack([values, vectors])

    both = one_at_a_time(stacked, matrix)
    values = both[0]
    is_null = values < 64 * np.finfo(values.dtype).eps * jnp.maximum(values[0], 1)
    return both[1:].T, jnp.where(is_null, 0, values**2)


def _logarithmic(x: Array, quantiles: Array) -> tuple[Array, Array]:
    """The nodes in the coordinate that makes the rows most even, and whether it is worth trying.

    That is log(distance from an end + shift). The rows are given by their quantiles.
    """
    span = x[-1] - x[0]
    shifts = jnp.tile(jnp.logspace(-10, 0, 16, dtype=x.dtype), 2)
    from_left = jnp.arange(len(shifts), dtype=jnp.int32) < len(shifts) // 2

    def coordinate(t: Array, shift: Array, from_left: Array) -> Array:
        distance = jnp.maximum(jnp.where(from_left, t - x[0], x[-1] - t) / span, 0)
        return jnp.where(from_left, 1, -1) * jnp.log(distance + shift)

    def unevenness(u: Array) -> Array:
        """The mean squared distance from even places, over the squared range."""
        places = (u - u[..., :1]) / (u[..., -1:] - u[..., :1])
        return ((places - jnp.linspace(0, 1, len(quantiles), dtype=x.dtype)) ** 2).mean(-1)

    after = unevenness(coordinate(quantiles, shifts[:, None], from_left[:, None]))
    before = unevenness(quantiles)
    best = argmin(after)
    helps = (before > _CROWDED) & (after.min() < before / 2)
    return coordinate(x, take(shifts, best), take(from_left, best)), helps


def of_curve(nodes: Prepared, quantiles: Array | None = None) -> Penalty:
    """One candidate for each order. Given the rows' quantiles, as many more in a logarithm of t."""
    dtype = nodes.x.dtype
    orders = np.array(CURVE_ORDERS, dtype)
    prices = jnp.asarray(PRICE * (orders > 2), dtype)

    def matrices_in(x: Array) -> Array:
        return difference_matrices(replace(nodes, axis=Axis(x)), CURVE_ORDERS[-1])[1:]

    if quantiles is None or nodes.axis.periodic:
        matrices = difference_matrices(nodes, CURVE_ORDERS[-1])[1:]
    else:
        u, helps = _logarithmic(nodes.x, quantiles)
        matrices = lax.collapse(jax.vmap(matrices_in)(jnp.stack([nodes.x, u])), 0, 2)
        prices = jnp.concatenate([prices, prices + jnp.where(helps, PRICE, jnp.inf)])
        orders = np.tile(orders, 2)

    def if_it_applies(candidate: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, price = candidate
        return if_any(price < jnp.inf, diagonalised, matrix)

    basis, weights = lax.map(if_it_applies, (matrices, prices))
    return Penalty(basis=basis, weights=weights[:, None], order=jnp.asarray(orders), price=prices)
