"""Nodes, values and queries that are products, which XLA would fuse into a subtraction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh

pytestmark = pytest.mark.optimised

FACTORS = np.array([1.0, 1.1, 1.3, 1.7, 1.9])
REPEATS = np.sort(np.r_[np.arange(29) / 29, 0.31, 0.31])
T = np.linspace(-0.4, 2.3, 50)


@pytest.mark.parametrize("period", [None, 2.0])
@pytest.mark.parametrize("method", ["local", "monotone"])
@pytest.mark.sample("local-None")
def test_a_computed_repeat_is_a_repeat(method, period):
    y, options = np.sin(7 * REPEATS) + (np.arange(31) > 9), {"method": method, "period": period}

    def f(s):
        return jaxfh.interp(jnp.r_[T, s * REPEATS], s * REPEATS, y, **options)

    for s, got in zip(FACTORS, jax.jit(jax.vmap(f))(FACTORS), strict=True):
        expected = jaxfh.reference.interp(np.r_[T, s * REPEATS], s * REPEATS, y, **options)
        assert_allclose(got, expected, rtol=1e-10, atol=1e-11)


@pytest.mark.slow
def test_a_computed_repeat_on_the_axis_of_a_grid():
    y, options = np.sin(7 * REPEATS), {"method": "local", "period": 2.0}

    def f(s):
        grid = jaxfh.GridInterpolator((s * REPEATS,), y, **options)
        return grid((T,)), grid.tabulate()((T,))

    expected = [jaxfh.reference.interp(T, s * REPEATS, y, **options) for s in FACTORS]
    assert_allclose(jax.jit(jax.vmap(f))(FACTORS), [expected] * 2, rtol=0, atol=1e-10)


@pytest.mark.parametrize("copies", [20, 400])
@pytest.mark.sample("20")
def test_a_computed_query_hits_its_computed_node(copies):
    u = np.linspace(0.1, 1, 30)

    def f(s):
        return jaxfh.interp(s * np.tile(u, copies), s * u, np.cos(u), d=3)

    assert_array_equal(jax.jit(jax.vmap(f))(FACTORS), np.tile(np.cos(u), (5, copies)))
    assert_array_equal(jax.jit(f)(1.3), np.tile(np.cos(u), copies))


@pytest.mark.slow
def test_a_computed_flat_is_flat():
    x, y = np.arange(7.0), np.array([0.1, 0.3, 0.3, 0.3, 0.7, 0.9, 0.9])

    def f(s):
        r = jaxfh.Interpolator(x, s * y, method="monotone")
        return r(np.array([1.5, 2.5, 5.5]), 1), r.inverse(s * y)

    slopes, inverse = jax.jit(jax.vmap(f))(FACTORS)
    assert_array_equal(slopes, 0)
    assert_array_equal(inverse, np.tile([0, 1, 1, 1, 4, 5, 5], (5, 1)))
