"""The transpose of a lookup, against sums of Chebyshev's polynomials."""

import exact
import jax
import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander
from numpy.testing import assert_allclose
from random_calls import resized

from jaxfh._pieces.chebyshev import moments

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("entries", "terms"), [(2**19, 24), (2**9, 10)], ids=["one tile", "more"])
def test_moments(dtype, entries, terms):
    s = dtype(np.r_[-1, 0, 1, exact.noise(333, seed=1)])
    weights, piece = dtype(exact.noise(len(s), 2)), np.arange(len(s), dtype=np.int32) % 3
    expected = np.zeros((3, terms, 2))
    np.add.at(expected, piece, chebvander(s.astype(float), terms - 1)[..., None] * weights[:, None])
    with resized(MATRIX_ENTRIES=entries):
        found = jax.jit(lambda s: moments(weights, piece, s, terms, 3))(s)
    assert_allclose(found, expected, atol=20 * len(s) ** 0.5 * np.finfo(dtype).eps, rtol=0)
