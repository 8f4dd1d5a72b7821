"""Very many rows of a curve, reduced by the normal equations.

On an interval each basis function is a short Chebyshev series. So a sum over its rows needs only
their moments, the sums of weight · T_k(s). That is much faster than QR, but loses whatever is
under √eps of the rest.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._axes.axis import Axis
from jaxfh._calibration.solver import Reduced
from jaxfh._engine import sizes
from jaxfh._engine.arrays import dot, take
from jaxfh._engine.branches import any_in_batch
from jaxfh._engine.tiling import Tiling, threaded_scan
from jaxfh._engine.wrapping import one_at_a_time
from jaxfh._pieces import chebyshev


class Observed(NamedTuple):
    """The observations."""

    t: Array
    sigma: Array
    observed: Array  # with a column for each channel


class _Placed(NamedTuple):
    """A tile of rows on the intervals."""

    piece: Array
    s: Array
    weight: Array  # a column; 0 for a row that moments do not take


def _moments(
    axis: Axis,
    usable: Array,
    rows: Observed,
    terms: int,
    function: Callable[[_Placed, Array], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """The moments of the first result of `function(placed, observed)`, and its second by tiles."""
    breaks = axis.breaks

    def of_tile(tile: Observed) -> tuple[Array, Array]:
        t = axis.wrap(tile.t)
        piece = search.interval(breaks, search.key(t, breaks), search.unevenness(breaks))
        left, stretch = chebyshev.extent(breaks, piece)
        before_any_jump = (t < breaks[-1]) | (t > breaks[-2])  # at a repeated last node
        taken = (t >= breaks[0]) & (t <= breaks[-1]) & before_any_jump
        taken &= take(usable, piece) & (tile.sigma != 0)
        s = jnp.where(taken, (t - left) * stretch - 1, 0)
        weight = jnp.where(taken, tile.sigma**-2, 0)[:, None]
        values, other = function(_Placed(piece=piece, s=s, weight=weight), tile.observed)
        return chebyshev.moments(values, piece, s, terms, len(usable)), other

    def add_tile(sums: Array, tile: Observed) -> tuple[Array, Array]:
        more, other = of_tile(tile)
        return sums + more, other

    split = Tiling.plan(len(rows.t), sizes.POINTS).split
    tiles = Observed(
        t=split(rows.t), sigma=split(rows.sigma, zeros=True), observed=split(rows.observed)
    )
    shape, _ = jax.eval_shape(of_tile, jax.tree.map(lambda a: a[0], tiles))
    return threaded_scan(add_tile, jnp.zeros_like(shape), tiles)


def _gram(series: Array, sums: Array) -> Array:
    """AᵀA from the moments of the weights, by T_j T_k = (T_{j+k} + T_{|j−k|})/2."""
    terms = series.shape[1]
    sums = jnp.pad(sums, ((0, 0), (0, terms)))  # the highest moments are negligible
    k = np.arange(terms, dtype=np.int32)
    products = (take(sums, k[:, None] + k, 1) + take(sums, abs(k[:, None] - k), 1)) / 2
    return dot(lax.collapse(series, 0, 2).T, lax.collapse(dot(products, series), 0, 2))


class _Root(NamedTuple):
    """A square root of a Gram matrix, from the eigenvectors of that with a diagonal of ones."""

    matrix: Array
    inverse: Array  # which leaves out the directions that are lost to rounding
    least: Array  # eigenvalue

    @classmethod
    def of(cls, gram: Array) -> Self:
        scale = jnp.sqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))[:, None]
        gram = gram / scale / scale.T
        vectors = one_at_a_time(lambda a: jnp.linalg.eigh(a)[1], gram)
        values = (vectors * dot(gram, vectors)).sum(0, keepdims=True)
        roots = jnp.sqrt(jnp.where(values < 64 * np.finfo(gram.dtype).eps, 0, values))
        return cls(
            matrix=(vectors * roots * scale).T,
            inverse=vectors / jnp.where(roots == 0, jnp.inf, roots) / scale,
            least=values.min(),
        )


def reduced(axis: Axis, series: Array, usable: Array, rows: Observed) -> tuple[Reduced, Array]:
    """The rows on the `usable` intervals, and a mask of the others, which are left for QR.

    `series` is that of the basis, of shape (intervals, terms, values).
    """
    pieces, terms, count = series.shape
    basis = lax.collapse(series, 0, 2)
    eps = np.finfo(series.dtype).eps

    def weights(placed: _Placed, _: Array) -> tuple[Array, Array]:
        return placed.weight, placed.weight[:, 0] == 0

    sums, untaken = _moments(axis, usable, rows, min(2 * terms, 24), weights)
    root = _Root.of(_gram(series, sums[..., 0]))

    def refined(state: tuple[Reduced, Array]) -> tuple[Reduced, Array]:
        """Add the target of the residuals of the fit so far."""
        data, passes = state
        curve = dot(basis, dot(root.inverse, data.target)).reshape(pieces, terms, len(data.rest))

        def residuals(placed: _Placed, observed: Array) -> tuple[Array, Array]:
            coefficients = [take(curve[:, k], placed.piece) for k in range(terms)]
            residual = observed - chebyshev.clenshaw(coefficients, placed.s[:, None])[0]
            return placed.weight * residual, (placed.weight * residual * residual).T.sum(1)

        pull, squares = _moments(axis, usable, rows, terms, residuals)
        more = dot(dot(lax.collapse(pull, 0, 2).T, basis), root.inverse).T
        rest = squares.sum(0) - (more**2).sum(0)
        return data._replace(target=data.target + more, rest=rest), passes + 1

    def is_almost_exact(data: Reduced) -> Array:
        return data.rest < eps**0.5 * (data.target**2).sum(0)

    def goes_on(state: tuple[Reduced, Array]) -> Array:
        """A second pass mends what a poor condition, or a very good fit, has cost the first."""
        data, passes = state
        has_lost_digits = (root.least < 0.01) | is_almost_exact(data)
        return (passes == 0) | ((passes == 1) & any_in_batch(has_lost_digits))

    start = Reduced.empty(count, rows.observed)._replace(matrix=root.matrix)
    data, _ = lax.while_loop(goes_on, refined, (start, jnp.int32(0)))

    # Where some values are hardly determined, almost exact data would show the rounding errors.
    blurred = any_in_batch((root.least < eps**0.5) & is_almost_exact(data))
    data = data._replace(rest=jnp.maximum(data.rest, 0))
    data = jax.tree.map(lambda a: jnp.where(blurred, 0, a), data)
    untaken = untaken.ravel()[: len(rows.t)]
    return data, (untaken | blurred) & (rows.sigma != jnp.inf)
