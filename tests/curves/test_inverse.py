"""Inverse lookup, `solve` and derivative objects, on curves and their tables."""

import jax
import jax.numpy as jnp
import mpmath as mp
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
    assert_allclose(
        (inverse(X, (X - 1.003) ** 3, 0.9 * v) - 1.003) ** 3, 0.9 * v, rtol=0, atol=1e-14
    )


@BOTH
@pytest.mark.sample("curve")
def test_derivatives_in_v(make):
    f, v = make(R).inverse, np.array([1, np.exp(X[7]), 2.5, np.exp(2)])
    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(f))))(v)
    assert_allclose([first * v, -second * v**2], 1, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_derivatives_in_x_and_y_and_through_a_scan():
    x, v = X[::8], np.array([1.5, np.exp(X[16]), 6.0])
    r = jaxfh.Interpolator(x, np.exp(x), d=3)
    in_r = jax.jit(jax.grad(lambda r: r.inverse(v).sum()))(r)
    t = r.inverse(v)
    assert_allclose(
        in_r.y, -(1 / r(t, 1)) @ jaxfh.reference.interp(t, x, np.eye(9), d=3), rtol=0, atol=1e-13
    )
    assert_allclose(
        [in_r.x.sum(), in_r.x @ x], [3, t.sum()], rtol=0, atol=1e-12
    )  # a shift and a stretch

    def total(shift):
        return jax.lax.scan(lambda s, v: (s + R.inverse(v + shift), None), 0.0, v)[0]

    assert_allclose(jax.jit(jax.grad(jax.grad(total)))(0.0), -(v**-2.0).sum(), rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("mode", "expected", "slopes"),
    [
        (("clamp", "linear"), [1, 4], [0, -1 / 6]),
        (True, [0.5, 4], [-1 / 2, -1 / 6]),
        ((0.0, "rational"), [np.nan] * 2, [np.nan] * 2),
    ],
)
def test_beyond_the_range_of_falling_values(mode, expected, slopes):
    r = jaxfh.Interpolator([1, 2, 3], [-1, -4, -9], extrapolate=mode)
    got = jax.jit(jax.vmap(jax.value_and_grad(r.inverse)))(np.array([0.0, -15]))
    assert_allclose(got, [expected, slopes], rtol=1e-13, atol=0)


def test_float32_on_graded_nodes():
    x = np.logspace(-4, 2, 120, dtype=np.float32)
    v = np.linspace(-9, 4.5, 50, dtype=np.float32).reshape(5, 10)
    t = jaxfh.Interpolator(x, np.log(x)).inverse(v)
    assert (t.dtype, t.shape) == (np.float32, (5, 10))
    assert_allclose(t, np.exp(v), rtol=2e-5, atol=0)


@pytest.mark.slow
def test_sampling_differentiated_in_the_density():
    u = np.array([0, 0.1, 0.5, 0.99, 1])

    def samples(rate):
        cdf = R.with_values(jnp.exp(-rate * X)).antiderivative()
        return cdf.inverse(u * cdf(2.0))

    def exactly(rate):
        return -jnp.log1p(u * jnp.expm1(-2 * rate)) / rate

    got, expected = (jax.jit(lambda f=f: jax.jvp(f, (1.5,), (1.0,)))() for f in (samples, exactly))
    assert_allclose(got, expected, rtol=0, atol=1e-11)


@BOTH
def test_solve_and_extrema(make):
    r = make(jaxfh.Interpolator(5 * X, np.sin(5 * X)))
    assert_allclose(r.solve(0.5) / np.pi * 6, [1, 5, 13, 17], rtol=0, atol=1e-8)
    assert r.solve(2).shape == (0,)
    assert_allclose(r.derivative().roots() / np.pi, [0.5, 1.5, 2.5], rtol=0, atol=1e-8)
    assert_allclose(r.derivative().derivative().solve(-0.5), r.solve(0.5), rtol=0, atol=1e-5)
    assert_array_equal(r.derivative(0).roots(), r.roots())
    assert_allclose(r.derivative()(1.0, nu=1), -np.sin(1), rtol=0, atol=1e-8)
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


@jax.jit
def quantile_gradient(x, y, u, weights):
    def total(y):
        cdf = jaxfh.Interpolator(x, y, d=12).antiderivative()
        return cdf.inverse(u * cdf(x[-1])) @ weights

    return jax.grad(total)(y)


@pytest.mark.slow
def test_flat_ends_leave_the_other_quantiles_their_gradient():
    x, u = np.linspace(0, 1, 33), np.linspace(0, 1, 11)
    y = x * (1 - x) * np.exp(x)
    # With F(t) = ∫ x(1 − x) e^(ax), each quantile moves by (u ∂F(1) − ∂F(t))/F′(t).
    cdf = [lambda t, k=k: mp.quad(lambda x: x**k * (1 - x) * mp.exp(x), [0, t]) for k in (1, 2)]
    with mp.workdps(20):
        roots = [mp.findroot(lambda t, q=q: cdf[0](t) - q * cdf[0](1), 0.5) for q in u[1:-1]]
        expected = sum(
            (q * cdf[1](1) - cdf[1](t)) / (t * (1 - t) * mp.exp(t))
            for q, t in zip(u[1:-1], roots, strict=True)
        )
    assert_allclose(
        quantile_gradient(x, y, u, np.ones(11)) @ (x * y), float(expected), rtol=1e-10, atol=0
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [None, 4, 6, 7, 8, 12])
@pytest.mark.slow
def test_the_ends_of_a_density_add_nothing_to_a_gradient(width, dtype):
    x, u = dtype(np.linspace(-1, 1, 129)), dtype(np.linspace(0, 1, 11))
    y = dtype(1 - x**2 if width is None else np.exp(-((width * x) ** 2) / 2))
    ends, inner = (quantile_gradient(x, y, u, dtype(np.r_[k, [1] * 9, k])) for k in (1, 0))
    assert_allclose(ends @ (x * y), inner @ (x * y), rtol=10 * np.finfo(dtype).eps ** 0.5, atol=0)


@BOTH
@pytest.mark.sample("curve")
def test_a_flat_point_moves_only_with_the_nodes(make):
    def total(x, y, v):
        return make(jaxfh.Interpolator(x, y, d=4)).inverse(v).sum()

    x, v = X[::8] - 1, np.array([0, 0.125])
    in_x, in_y, in_v = jax.jit(jax.grad(total, (0, 1, 2)))(x, x**3, v)
    assert_allclose(in_v, [0, 4 / 3], rtol=0, atol=1e-12)
    assert_allclose(
        [in_x, in_y], [(x == 0) + 1.0 * (x == 0.5), -4 / 3 * (x == 0.5)], rtol=0, atol=1e-12
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.sample("float32")
def test_the_end_of_the_range_to_rounding_is_inside(dtype):
    x, eps = np.linspace(0, 1, 41, dtype=dtype), np.finfo(dtype).eps
    v = dtype([0, 1, -eps, 1 + 2 * eps, -1000 * eps, 1 + 1000 * eps])
    line, density = (jaxfh.Interpolator(x, y, extrapolate=False) for y in (x, 1 + 0 * x))
    for f in line, line.tabulate(), density.antiderivative():
        assert_allclose(f.inverse(v), [0, 1, 0, 1, np.nan, np.nan], rtol=0, atol=4 * eps)
    # Near a small end of values that span decades, rounding is that of the small values.
    assert np.isnan(line.with_values(np.exp(20 * x)).inverse(0.9))


def test_a_rational_tangent_that_is_flat_or_turns_back_gets_nowhere():
    x = np.linspace(0, 1, 9)
    for y in x**2, (x - 0.03) ** 2:
        r = jaxfh.Interpolator(x, y)
        assert np.isnan([r.inverse(-1.0), r.tabulate().inverse(-1.0)]).all()
