"""The penalties of a surface, with a λ for each axis."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._calibration.penalties import PRICE, Penalty, diagonalised, difference_matrices
from jaxfh._calibration.unknowns import completed
from jaxfh._engine.arrays import dot, take
from jaxfh._method import Prepared

GRID_ORDERS = (2, 2, 3, 4)  # the first is under tension
_TENSION = 0.1  # the weight of the squared slope beside the squared curvature, at unit spacing


def _by_derivatives(nodes: Prepared, highest: int) -> Array:
    """`difference_matrices` from the curve's derivatives, at two Gauss points an interval."""
    breaks = nodes.axis.breaks
    span = breaks[-1] - breaks[0]
    mean_gap = jnp.where(span == 0, 1, span) / (len(breaks) - 1)
    gaps = jnp.diff(breaks)[:, None]
    fractions = (0.5 + np.array([-0.5, 0.5]) / 3**0.5).astype(breaks.dtype)
    t = (breaks[:-1, None] + gaps * fractions).ravel()
    weights = jnp.repeat(jnp.sqrt(gaps / mean_gap / 2), 2, 0)

    values = completed(nodes, jnp.eye(len(nodes.x), dtype=t.dtype))
    orders = range(1, highest + 1)
    bases = nodes.basis(t, orders)
    return jnp.stack([dot(bases[q - 1], values) * weights * mean_gap**q for q in orders])


class _Side(NamedTuple):
    """One axis of a grid, for each of the `GRID_ORDERS`."""

    basis: Array
    weights: Array
    slopes: Array  # the squared slope of each vector of the first basis


def _side(nodes: Prepared) -> _Side:
    """Differences alone would miss a swing between the nodes, and derivatives alone a corner."""
    highest = GRID_ORDERS[-1]
    of_values = difference_matrices(nodes, highest)
    has_basis = nodes.windowed is None or nodes.windowed.kind == "linear"
    between_nodes = _by_derivatives(nodes, highest) if has_basis else of_values
    matrices = jnp.concatenate([of_values, between_nodes], 1)
    bases, weights = lax.map(diagonalised, matrices[1:])  # from order 2 on

    # Under tension the basis is another, in which the constant, which has no slope, stands alone.
    curvature = jnp.sqrt(weights[0])[:, None] * bases[0].T
    slope = 2**0.5 * of_values[0]  # since the curvature is measured twice
    taut_basis, taut_weights = diagonalised(jnp.concatenate([curvature, _TENSION**0.5 * slope]))
    return _Side(
        basis=jnp.concatenate([taut_basis[None], bases]),
        weights=jnp.concatenate([taut_weights[None], weights]),
        slopes=jnp.where(taut_weights == 0, 0, (dot(slope, taut_basis) ** 2).sum(0)),
    )


def of_grid(axes: Sequence[Prepared]) -> Penalty:
    """Candidates with a λ for each axis.

    The first is a thin plate under tension, which levels off where there are no rows. Beside the
    curvature along each axis, it has the slope and the mixed derivatives.
    """
    dtype = axes[0].x.dtype
    sides = [_side(nodes) for nodes in axes]
    index = np.indices([len(nodes.x) for nodes in axes], np.int32).reshape(len(axes), -1)
    basis = jnp.ones((len(GRID_ORDERS), 1, 1), dtype)
    for side in sides:
        basis = jax.vmap(jnp.kron)(basis, side.basis)
    weights = jnp.stack([take(side.weights, i, 1) for side, i in zip(sides, index, strict=True)], 1)
    slopes = jnp.stack([take(side.slopes, i) for side, i in zip(sides, index, strict=True)])
    mixed = slopes * (slopes.sum(0) - slopes) / 2
    orders = np.array(GRID_ORDERS, dtype)
    prices = jnp.asarray(PRICE * (orders > 2), dtype)
    return Penalty(
        basis=basis, weights=weights.at[0].add(mixed), order=jnp.asarray(orders), price=prices
    )
