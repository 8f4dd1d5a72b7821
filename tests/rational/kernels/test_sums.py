"""Every kernel, forward and transposed, at sizes that select it."""

import exact
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfh

pytestmark = pytest.mark.optimised


@pytest.mark.usefixtures("kernel")
class TestKernels:
    @pytest.mark.parametrize(
        ("n", "d", "e", "channels", "dtype"),
        [
            (20, 12, 4, 1, np.float64),  # the ends overlap
            (130, 8, 3, 3, np.float64),  # several blocks of nodes
            (60, 3, 0, 2, np.float32),
            (100, 12, 4, 20, np.float64),  # tiles of the matrix
            (40, 14, 10, 1, np.float64),
        ],
    )
    @pytest.mark.sample("native-20-12-4-1-float64", "accelerator-60-3-0-2-float32")
    def test_values_and_transpose(self, n, d, e, channels, dtype):
        x, y = exact.nodes("jittered", n).astype(dtype), exact.noise(n + 1, channels).astype(dtype)
        points = np.concatenate([x, x[:-1] + np.diff(x) / 3])
        picks = np.random.default_rng(0).integers(len(points), size=(3, 5711))
        matrix = jaxfh.reference.interp(points, x, np.eye(n + 1), d=d, e=e)[picks]
        cotangent = exact.noise(*picks.shape, channels).astype(dtype)
        w, t = jaxfh.weights(x, d=d, e=e), points[picks]
        bound = exact.tolerance(x, d, e) / exact.EPS * np.finfo(dtype).eps

        assert_allclose(jaxfh.evaluate(t, w, y), matrix @ y, atol=bound, rtol=0)
        out, pullback = jax.vjp(lambda y: jaxfh.evaluate(t, w, y), y)
        assert_allclose(out, matrix @ y, atol=bound, rtol=0)
        expected = np.einsum("abj,abc->jc", matrix, cotangent)
        assert_allclose(pullback(cotangent)[0], expected, atol=bound * t.size**0.5, rtol=0)

    @pytest.mark.sample("native")
    def test_derivatives_in_queries_and_nodes(self):
        x, y, direction = exact.nodes("jittered", 30), exact.noise(31), exact.noise(31, seed=1)
        points = exact.hard_queries(x)
        t, cotangent = np.tile(points, 40), exact.noise(40, len(points))
        slopes = jaxfh.interp(t, x, y, d=6, e=2, nu=2)[: len(points)]
        expected = exact.derivative(points, x, y, 6, 2, 2)
        assert_allclose(slopes, expected, atol=exact.tolerance(x, 6, 2, 2), rtol=0)

        gradient = jax.grad(lambda x: jaxfh.interp(t, x, y, d=6, e=2) @ cotangent.ravel())(x)
        expected = exact.derivative_in_nodes(points, x, y, 6, 2, direction) @ cotangent.sum(0)
        assert abs(gradient @ direction - expected) < exact.tolerance(x, 6, 2, 1) * len(t) ** 0.5


def test_more_queries_than_one_tile():
    x, t = np.linspace(0, 1, 33), np.linspace(0, 1, 2**20 + 77)
    assert_allclose(jaxfh.interp(t, x, x**5), t**5, rtol=0, atol=1e-14)


@pytest.mark.parametrize("shape", [(-1, 1), (1, -1, 2)])
@pytest.mark.sample("shape0")
def test_short_axes_with_many_nodes(shape):
    x, t = np.arange(50_000.0) ** 1.01, np.linspace(100, 40_000, 60).reshape(shape)
    out, slope = jax.jvp(lambda y: jaxfh.interp(t, x, y), (x,), (2 * x,))
    assert_allclose([out, slope], [t, 2 * t], rtol=1e-11, atol=0)
