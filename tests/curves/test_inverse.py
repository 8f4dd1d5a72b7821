"""Inverse lookup, `solve` and derivative objects, on curves and their tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh

X = np.linspace(0, 2, 65)
R = jaxfh.Interpolator(X, np.exp(X))
BOTH = pytest.mark.parametrize(
    "make", [lambda r: r, lambda r: r.tabulate()], ids=["curve", "table"]
)


@BOTH
def test_values(make):
    def inverse(x, y, v):
        return make(jaxfh.Interpolator(x, y, d=12)).inverse(v)

    v = np.linspace(1, np.exp(2), 65)
    assert_allclose(inverse(X, np.exp(X), v), np.log(v), atol=1e-12, rtol=0)
    assert_allclose(inverse(X[::-1], -np.exp(X[::-1]), -v), np.log(v), atol=1e-12, rtol=0)
    assert_array_equal(inverse(X, np.exp(X), np.exp(X)), X)

    # A step: r overshoots between most nodes, and is nearly flat there.
    y = np.tanh(80 * (X - 1.01)) + 1e-6 * X
    v = np.r_[y[:-1] + np.diff(y) * 0.3, np.nan]
    t = np.asarray(inverse(X, y, v))
    assert ((X[:-1] <= t[:-1]) & (t[:-1] <= X[1:])).all()
    assert_allclose(jaxfh.reference.interp(t[:-1], X, y, d=12, e=4), v[:-1], atol=3e-14, rtol=0)
    assert np.isnan(t[-1])

    v = np.linspace(-1, 1, 65) ** 9  # where the slope of t³ vanishes
    assert_allclose((inverse(X, (X - 1.003) ** 3, 0.9 * v) - 1.003) ** 3, 0.9 * v, atol=1e-14)


@BOTH
def test_derivatives_in_v(make):
    f, v = make(R).inverse, np.array([1, np.exp(X[7]), 2.5, np.exp(2)])
    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(f))))(v)
    assert_allclose([first * v, -second * v**2], 1, atol=1e-8)


def test_derivatives_in_x_and_y_and_through_a_scan():
    x, v = X[::8], np.array([1.5, np.exp(X[16]), 6.0])
    r = jaxfh.Interpolator(x, np.exp(x), d=3)
    in_r = jax.jit(jax.grad(lambda r: r.inverse(v).sum()))(r)
    t = r.inverse(v)
    assert_allclose(
        in_r.y, -(1 / r(t, 1)) @ jaxfh.reference.interp(t, x, np.eye(9), d=3), atol=1e-13
    )
    assert_allclose([in_r.x.sum(), in_r.x @ x], [3, t.sum()], atol=1e-12)  # a shift and a stretch

    def total(shift):
        return jax.lax.scan(lambda s, v: (s + R.inverse(v + shift), None), 0.0, v)[0]

    assert_allclose(jax.jit(jax.grad(jax.grad(total)))(0.0), -(v**-2.0).sum(), rtol=1e-9)


@pytest.mark.parametrize(
    ("mode", "expected", "slopes"),
    [(("clamp", "linear"), [1, 4], [0, -1 / 6]), ((0.0, True), [np.nan] * 2, [np.nan] * 2)],
)
def test_beyond_the_range_of_falling_values(mode, expected, slopes):
    r = jaxfh.Interpolator([1, 2, 3], [-1, -4, -9], extrapolate=mode)
    got = jax.jit(jax.vmap(jax.value_and_grad(r.inverse)))(np.array([0.0, -15]))
    assert_allclose(got, [expected, slopes])


def test_float32_on_graded_nodes():
    x = np.logspace(-4, 2, 120, dtype=np.float32)
    v = np.linspace(-9, 4.5, 50, dtype=np.float32).reshape(5, 10)
    t = jaxfh.Interpolator(x, np.log(x)).inverse(v)
    assert (t.dtype, t.shape) == (np.float32, (5, 10))
    assert_allclose(t, np.exp(v), rtol=2e-5)


def test_sampling_differentiated_in_the_density():
    u = np.array([0, 0.1, 0.5, 0.99, 1])

    def samples(rate):
        cdf = R.with_values(jnp.exp(-rate * X)).antiderivative()
        return cdf.inverse(u * cdf(2.0))

    def exactly(rate):
        return -jnp.log1p(u * jnp.expm1(-2 * rate)) / rate

    got, expected = (jax.jit(lambda f=f: jax.jvp(f, (1.5,), (1.0,)))() for f in (samples, exactly))
    assert_allclose(got, expected, atol=1e-11)


@BOTH
def test_solve_and_extrema(make):
    r = make(jaxfh.Interpolator(5 * X, np.sin(5 * X)))
    assert_allclose(r.solve(0.5) / np.pi * 6, [1, 5, 13, 17], atol=1e-8)
    assert r.solve(2).shape == (0,)
    assert_allclose(r.derivative().roots() / np.pi, [0.5, 1.5, 2.5], atol=1e-8)
    assert_allclose(r.derivative().derivative().solve(-0.5), r.solve(0.5), atol=1e-5)
    assert_array_equal(r.derivative(0).roots(), r.roots())
    assert_allclose(r.derivative()(1.0, nu=1), -np.sin(1), atol=1e-8)
    assert len(jax.tree.leaves(r.derivative(2))) == len(jax.tree.leaves(r))


def test_refusals():
    for y, message in (
        (np.sin(3 * X), r"monotone.*x = 0\.53.*solve"),
        (X // 1, "stalls"),
        (1j * X, "one real"),
    ):
        with pytest.raises(ValueError, match=message):
            R.with_values(y).inverse(0.5)
    assert np.isnan(jax.jit(lambda y: R.with_values(y).inverse(0.5))(np.sin(3 * X)))
    with pytest.raises(ValueError, match=r"period.*solve"):
        jaxfh.Interpolator(X, X, period=2 + X[1]).inverse(1)
    with pytest.raises(ValueError, match="changes sign"):
        R.with_values(X - 1).antiderivative().inverse(0)
    for value, message in (np.nan, "finite"), ([1, 2], "one number"):
        with pytest.raises(ValueError, match=message):
            R.solve(value)
    with pytest.raises(ValueError, match="every point"):
        R.with_values(3 * X).derivative().solve(3)
