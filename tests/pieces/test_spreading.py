"""The transpose of a lookup, against Lagrange's polynomials as plain products."""

import exact
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_calls import resized

from jaxfh._pieces.chebyshev import spread

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("entries", [2**19, 2**9], ids=["one tile", "several"])
@pytest.mark.parametrize("first", [0, 0.5], ids=["with ends", "without"])
def test_queries_at_and_beside_the_points(dtype, entries, first):
    """The callers compute s in the same program, where XLA may merge their −1 with a point."""
    points = dtype(-np.cos(np.linspace(first, 11 - first, 12) * np.pi / 11)).astype(float)
    u = dtype(((points[:, None] + 1) / 2 + np.r_[0, 10.0 ** -np.arange(3, 30)]).ravel())
    cotangent, piece = dtype(exact.noise(len(u), 1)), np.arange(len(u), dtype=np.int32) % 3
    expected = np.zeros((3, 12, 1))
    for k, point in enumerate(points):
        others = np.delete(points, k)
        lagrange = ((2 * u[:, None].astype(float) - 1 - others) / (point - others)).prod(1)
        np.add.at(expected[:, k], piece, lagrange[:, None] * cotangent)
    with resized(MATRIX_ENTRIES=entries):
        found = jax.jit(lambda u: spread(cotangent, piece, 2 * u - 1, points, 3))(u)
    assert_allclose(found, expected, atol=20 * len(u) ** 0.5 * np.finfo(dtype).eps, rtol=0)
