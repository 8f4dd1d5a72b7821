"""The transpose of looking queries up in piecewise polynomials."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._kernels import sizes
from jaxfh._kernels.workarounds import materialise, materialise_pair
from jaxfh._primitive.tiling import Tiling, threaded_scan


def spread(cotangent: Array, piece: Array, s: Array, points: np.ndarray, pieces: int) -> Array:
    """The gradient of Σ cotangent · p(s) in the values of each piece's p at the `points`.

    It has the shape (pieces, points, channels). Both s and the points lie in [−1, 1]. Lagrange's
    polynomials are one product over all the points, divided by one factor each. So a query's row
    is a few vector operations, where a recurrence would take a scalar one for each entry.
    """
    points, channels = points.astype(s.dtype), cotangent.shape[1]
    tiny = float(jnp.finfo(s.dtype).eps) ** 2

    def off(difference: Array) -> Array:
        return jnp.where(jnp.abs(difference) < tiny, tiny, difference)

    def add_tile(sums: Array, tile: list[Array]) -> tuple[Array, None]:
        cotangent, piece, s = tile
        first, *rest = (off(s - point) for point in points)
        s, product = materialise_pair([s, math.prod(rest, start=first)])
        rows = cotangent[:, :, None] * (product[:, None] / off(s[:, None] - points))[:, None]
        return sums.at[piece].add(rows, mode="promise_in_bounds", wrap_negative_indices=False), None

    # Beside a point, a factor must round alike in the product and in the division. XLA would merge
    # the last step that made s into the product's factors alone, unless s is stored first.
    s = materialise(s)
    tiling = Tiling.plan(len(s), max(1, sizes.MATRIX_ENTRIES // (len(points) * channels)))
    tiles = [tiling.split(cotangent, zeros=True), tiling.split(piece), tiling.split(s)]
    sums, _ = threaded_scan(add_tile, jnp.zeros((pieces, channels, len(points)), s.dtype), tiles)
    apart = points[:, None].astype(float) - points + np.eye(len(points))
    return (sums / apart.prod(1).astype(s.dtype)).mT
