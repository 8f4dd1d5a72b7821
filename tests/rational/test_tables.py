"""Tables against the interpolant that they stand for."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfh

X, Y = exact.nodes("jittered", 24), exact.noise(25)
R = jaxfh.Interpolator(X, Y)


def between(x):
    return np.r_[x, (x[:-1] + np.diff(x) * np.abs(exact.noise(9, len(x) - 1))).ravel()]


@pytest.mark.parametrize(
    ("x", "d", "e"),
    [
        (exact.nodes("equispaced", 40), 12, 4),
        (exact.nodes("jittered", 40), 0, 0),
        (exact.nodes("random", 40), 1, 1),  # needs refining
        (1.7e9 + 60 * np.arange(41), 12, 0),
        (np.arange(2100), 12, 4),  # by convolution
        (np.arange(2101), 0, 0),
    ],
)
@pytest.mark.sample("x0-12-4", "x2-1-1", "x4-12-4")
def test_white_noise(x, d, e):
    r, t = jaxfh.Interpolator(x, np.sign(exact.noise(len(x))), d=d, e=e), between(x)
    bound = 1e-13 * exact.lebesgue_estimate(x[:41] * 1.0, d, e)
    assert_allclose(r.tabulate()(t), r(t), atol=bound, rtol=0)


@pytest.mark.parametrize("mode", [True, False, "clamp", "linear"])
def test_shapes_derivatives_and_extrapolation(mode):
    y = exact.noise(2, 25, 3) + 1j * exact.noise(2, 25, 3, seed=1)
    r = jaxfh.Interpolator(X[::-1], y, axis=1, extrapolate=mode)
    t = np.array([[X[0] - 0.1, X[0], 1.0], [np.nan, X[-1], X[-1] + 0.1]])
    table = r.tabulate()
    for nu, bound in (0, 1e-10), (2, 1e-6):
        assert_allclose(table(t, nu), r(t, nu), atol=bound, rtol=0)
    assert table([]).shape == (2, 0, 3)


def test_many_queries_of_which_some_are_outside():
    t, table = np.random.default_rng(0).uniform(X[0] - 0.1, X[-1] + 0.1, 3001), R.tabulate()
    assert_allclose(table(t), R(t), rtol=0, atol=1e-11)
    assert_allclose(jax.grad(lambda t: table(t).sum())(t), R(t, 1), rtol=0, atol=1e-9)
    assert_allclose(jax.vmap(jax.grad(table))(t), R(t, 1), rtol=0, atol=1e-9)


@pytest.mark.parametrize("x", [X, np.arange(2100.0)])
@pytest.mark.sample("x0")
def test_gradient_in_y_with_closed_over_nodes(x):
    t, y = np.r_[x[0] - 0.01, between(x[:20])], exact.noise(len(x))

    def loss(y, through):
        return (through(jaxfh.Interpolator(x, y))(t) ** 2).sum()

    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    assert_allclose(
        gradient(y, jaxfh.Interpolator.tabulate), gradient(y, lambda r: r), rtol=0, atol=1e-10
    )


@pytest.mark.parametrize("x", [np.arange(600.0)[::-1], np.linspace(1e6, 1e6 + 1, 600)])
def test_traced_values_on_even_nodes_keep_their_digits(x):
    """The first nodes are convolved, in several tiles. The rounding of the others forbids it."""
    r, t = jaxfh.Interpolator(x, np.sign(exact.noise(600, 30))), between(x)
    found = jax.jit(lambda y: r.with_values(y).tabulate()(t))(r.y)
    assert_allclose(found, r(t), atol=1e-12, rtol=0)


def test_traced_nodes_are_right_or_nan():
    x = np.stack([X, np.r_[X[:5], X[4] + 1e-7, X[6:]]])
    tables = jax.jit(
        jax.vmap(lambda x: jaxfh.Interpolator(x, Y, d=0, extrapolate="rational").tabulate())
    )(x)
    t = np.r_[-1, between(X)]
    good, bad = jax.vmap(lambda table: table(t))(tables)
    assert_allclose(good, jaxfh.interp(t, X, Y, d=0, extrapolate="rational"), rtol=0, atol=1e-13)
    assert np.isnan(bad).all()
    with pytest.warns(jaxfh.ConditioningWarning, match="strays"):
        r = jaxfh.Interpolator(x[1], Y, d=0, extrapolate="rational")
    assert_allclose(r.tabulate()(t), r(t), rtol=0, atol=1e-13 * exact.lebesgue_estimate(x[1], 0, 0))


def test_refusals():
    with pytest.raises(ValueError, match=r"ill-conditioned.*select_degrees"):
        jaxfh.Interpolator(exact.nodes("equispaced", 24), Y, d=24, e=0).tabulate()
    x = exact.nodes("jittered", 2**15)
    with pytest.raises(ValueError, match="limit is 32768"):
        jaxfh.Interpolator(x, x).tabulate()


@pytest.mark.quick
def test_float32_and_a_single_node():
    table = jaxfh.Interpolator(np.float32(X), np.float32(Y)).tabulate()
    assert table(1.0).dtype == jnp.float32
    assert_allclose(table(1.0), R(1.0), rtol=0, atol=1e-5)
    assert_allclose(jaxfh.Interpolator([1], [3]).tabulate()([0, 1, 2]), 3, rtol=1e-13, atol=0)
