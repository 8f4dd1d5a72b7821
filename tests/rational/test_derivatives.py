"""Derivatives by every route, at and beside the nodes, against multiple precision."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfh

pytestmark = pytest.mark.optimised

X, Y, V = exact.nodes("jittered", 26), exact.noise(27), exact.noise(27, seed=1)
T = exact.hard_queries(X)
R = jaxfh.Interpolator(X, Y)


def check(got, expected, nu):
    assert_allclose(got, expected, atol=exact.tolerance(X, 12, 4, nu), rtol=0)


@pytest.mark.parametrize(
    ("kind", "n", "d", "e"),
    [("equispaced", 40, 12, 4), ("jittered", 14, 12, 11), ("chebyshev", 20, 3, 0)],
)
@pytest.mark.parametrize("nu", range(4))
@pytest.mark.sample(
    "0-jittered-14-12-11",
    "1-equispaced-40-12-4",
    "1-jittered-14-12-11",
    "2-jittered-14-12-11",
    "3-chebyshev-20-3-0",
)
def test_nu(kind, n, d, e, nu):
    x, y = exact.nodes(kind, n), exact.noise(n + 1)
    t = exact.hard_queries(x)
    error = jaxfh.interp(t, x, y, d=d, e=e, nu=nu) - exact.derivative(t, x, y, d, e, nu)
    assert np.abs(error).max() < exact.tolerance(x, d, e, nu)


@pytest.mark.parametrize(
    ("nu", "f"),
    [
        (1, jax.grad(R)),
        (1, jax.jacfwd(R)),
        (2, jax.hessian(R)),
        (3, jax.grad(jax.jacfwd(jax.grad(R)))),
    ],
)
@pytest.mark.sample("1-<unnamed function>0", "2-<unnamed function>")
def test_autodiff_in_t(nu, f):
    check(jax.vmap(f)(T), exact.derivative(T, X, Y, 12, 4, nu), nu)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
@pytest.mark.sample("jacfwd")
def test_in_y_and_x(jacobian):
    in_x, in_y = jax.jit(jacobian(lambda x, y: jaxfh.interp(T, x, y), (0, 1)))(X, Y)
    check(in_y, jaxfh.reference.interp(T, X, np.eye(27), d=12, e=4), 0)
    check(in_x @ V, exact.derivative_in_nodes(T, X, Y, 12, 4, V), 1)


@pytest.mark.slow
def test_mixed_with_t_outermost():
    def f(t):
        in_x, in_y = jax.grad(lambda x, y: jaxfh.interp(t, x, y), (0, 1))(X, Y)
        return in_x @ V, in_y @ V

    in_x, in_y = jax.jit(jax.vmap(jax.jacfwd(f)))(T)
    check(in_y, exact.derivative(T, X, V, 12, 4, 1), 1)
    check(in_x, exact.derivative_in_nodes(T, X, Y, 12, 4, V, nu=1), 2)


@pytest.mark.slow
def test_mixed_with_t_innermost():
    def slopes(x):
        return jax.vmap(jax.grad(jaxfh.Interpolator(x, Y)))(T)

    got = jax.jit(lambda x: jax.jvp(slopes, (x,), (V,))[1])(X)
    check(got, exact.derivative_in_nodes(T, X, Y, 12, 4, V, nu=1), 2)


@pytest.mark.slow
def test_second_derivative_in_x():
    weights = exact.noise(len(T)) / len(T) ** 0.5
    gradient = jax.grad(lambda x: jaxfh.interp(T, x, Y) @ weights)
    got = jax.jit(jax.grad(lambda x: gradient(x) @ V))(X) @ V
    check(got, exact.derivative_in_nodes(T, X, Y, 12, 4, V, times=2) @ weights, 2)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.checkpoint])
@pytest.mark.sample("checkpoint")
def test_second_derivatives_through_a_callers_scan(wrap):
    def total(shift, y):
        step = wrap(lambda carry, t: (carry + R.with_values(y)(t + shift), None))
        return jax.lax.scan(step, 0.0, T)[0] / len(T)

    first = jax.grad(total)
    in_t, in_y = jax.jit(jax.grad(first, (0, 1)))(0.0, Y)
    check(in_t, exact.derivative(T, X, Y, 12, 4, 2).mean(), 2)
    check(in_y @ V, exact.derivative(T, X, V, 12, 4, 1).mean(), 1)


def test_hessian_vector_product_and_linear_transpose():
    matrix = jaxfh.reference.interp(T, X, np.eye(27), d=12, e=4)
    gradient = jax.grad(lambda y: (R.with_values(y)(T) ** 2).sum() / 2)
    assert_allclose(jax.jvp(gradient, (Y,), (V,))[1], matrix.T @ matrix @ V, rtol=0, atol=1e-12)
    (transposed,) = jax.linear_transpose(lambda y: R.with_values(y)(T), Y)(T)
    assert_allclose(transposed, matrix.T @ T, rtol=0, atol=1e-12)


def test_complex_values():
    gradient = jax.grad(lambda y: R.with_values(y)(T[-1]), holomorphic=True)(Y + 1j * V)
    check(gradient, jaxfh.reference.interp(T[-1], X, np.eye(27), d=12, e=4), 0)


@pytest.mark.parametrize("mode", [False, "clamp", "linear"])
def test_grad_follows_extrapolation(mode):
    r = jaxfh.Interpolator([0, 1, 2], [1, 4, 9], extrapolate=mode)
    below, above = {False: (np.nan, np.nan), "clamp": (0, 0), "linear": (2, 6)}[mode]
    slopes = jax.vmap(jax.grad(r))(jnp.array([-1.0, 0, 2, 3]))
    assert_allclose(slopes, [below, 2, 6, above], rtol=0, atol=1e-13)


def test_single_node():
    r = jaxfh.Interpolator([2.0], [0.1])
    assert (r(7.0), r(7.0, nu=1), jax.grad(r)(2.0)) == (0.1, 0, 0)
    in_leaves = jax.grad(lambda r: r(7.0))(r)
    assert_allclose([in_leaves.x[0], in_leaves.y[0]], [0, 1], rtol=1e-13, atol=0)
