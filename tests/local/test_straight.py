"""The linear method, beside `jnp.interp` and what is known of straight lines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wild
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh

LINEAR = {"method": "linear"}


def clamped(t, x, y):
    return jaxfh.interp(t, x, y, extrapolate="clamp", **LINEAR)


@pytest.mark.parametrize("queries", [4, 200])
def test_values_and_gradients_are_those_of_jnp_interp(queries):
    @jax.jit
    def both(*arrays):
        found = (jax.vjp(f, *arrays) for f in (clamped, jnp.interp))
        return [(out, *pullback(jnp.cos(arrays[0]))) for out, pullback in found]

    rng = np.random.default_rng(0)
    for _ in range(20):
        x, y = wild.nodes(rng, 50, repeats=False), wild.values(rng, 50)
        t = wild.queries(rng, x, queries)
        ours, its = both(t, x, y)
        for got, expected in zip((*ours, clamped(t, x, y)), (*its, its[0]), strict=True):
            assert_allclose(got, expected, rtol=1e-12, atol=1e-13 * np.abs(y).max())


@pytest.mark.quick
def test_calculus_roots_and_inverse():
    r = jaxfh.Interpolator([0, 1, 3, 4, 6], [-1, 1, 1, 2, 6], **LINEAR)
    assert_allclose(r.integrate([0, -1], [3.5, 0]), [2.625, -2], rtol=1e-14, atol=0)
    assert_allclose(r.antiderivative()(6), 11.5, rtol=1e-14, atol=0)
    assert_allclose(r.roots(), [0.5], rtol=1e-14, atol=0)
    assert_allclose(r.solve(1), [1, 3], rtol=1e-14, atol=0)
    assert_allclose(r.derivative().roots(), [1], rtol=1e-14, atol=0)
    assert_allclose(r.inverse([0, 1, 1.5, 8]), [0.5, 1, 3.5, 7], rtol=1e-14, atol=0)
    assert_array_equal(r.tabulate()([0.5, 1, 3.5], 1), [2, 0, 1])
    assert_array_equal(r([0.5, 5], 2), 0)


@pytest.mark.parametrize("period", [None, 9.0])
@pytest.mark.sample("9.0")
def test_basis_and_fit(period):
    x, t = np.array([0, 0, 1, 3, 3, 4, 7, 8, 8.0]), np.linspace(-0.4, 8.4, 89)
    options = LINEAR | {"period": period}
    rows = jaxfh.reference.interp(t, x, np.eye(9), **options)
    for basis in jaxfh.basis, jax.jit(jaxfh.basis, static_argnames=list(options)):
        assert_allclose(basis(t, x, **options), rows, rtol=0, atol=1e-14)
    assert_allclose(jaxfh.lebesgue_constant(x, **options), 1, rtol=1e-14, atol=0)
    expected = np.linalg.lstsq(rows, np.sin(t))[0]
    assert_allclose(jaxfh.fit(x, t, np.sin(t), **options).y, expected, rtol=0, atol=1e-12)


@pytest.mark.quick
def test_complex_values():
    assert_allclose(jaxfh.interp(0.25, [0, 1], [4, 8j], **LINEAR), 3 + 2j, rtol=1e-15, atol=0)
