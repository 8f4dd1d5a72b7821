"""Objects that are first made inside a loop, from arrays that belong outside it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfh

X = np.arange(6)[::-1]


def curve(x, y):
    return jaxfh.Interpolator(x, y, d=2)


def grid(x, y):
    return jaxfh.GridInterpolator((x,), y, d=2, extrapolate="clamp")


# How to make each object, how to use it, and what that gives at t = 2 for y = x².
CASES = {
    "curve": (curve, lambda r, t: r(t), 4),
    "fixed nodes": (lambda x, y: curve(X, y), lambda r, t: r(t), 4),
    "periodic": (lambda x, y: jaxfh.Interpolator(x, y, d=2, period=6), lambda r, t: r(t), 4),
    "monotone": (lambda x, y: jaxfh.Interpolator(x, y, method="monotone"), lambda r, t: r(t), 4),
    "weights": (lambda x, y: (jaxfh.weights(x, d=2), y), lambda w, t: jaxfh.evaluate(t, *w), 4),
    "antiderivative": (lambda x, y: curve(x, y).antiderivative(), lambda f, t: f(t), 8 / 3),
    "grid": (grid, lambda g, t: g((t,)), 4),
    "grid table": (lambda x, y: grid(x, y).tabulate(), lambda g, t: g((t,)), 4),
    "fit": (lambda x, y: jaxfh.fit(x, x, y, d=2), lambda r, t: r(t), 4),
}


def during_and_after(name, x, y):
    make, use, _ = CASES[name]
    made = functools.cache(lambda: make(x, y))
    during = jax.lax.map(lambda t: use(made(), t), jnp.full(1, 2.0))[0]
    return during, use(made(), 2.0)


@pytest.mark.parametrize("name", CASES)
def test_an_object_outlives_the_loop_that_made_it(name):
    f = functools.partial(during_and_after, name)
    assert_allclose([jax.jit(f)(X, X**2), f(X, X**2)], CASES[name][2], rtol=0, atol=1e-12)


def test_with_nodes_and_values_of_different_transformations():
    def gradient(x):
        return jax.grad(lambda y: sum(during_and_after("periodic", x, y)))(X**2.0)

    assert_allclose(jax.jit(gradient)(X), 2.0 * (X == 2), rtol=0, atol=1e-12)


def test_interp_in_a_loop_weighs_outer_nodes_before_it():
    def walk(x):
        return jax.lax.scan(lambda t, _: (jaxfh.interp(t, x, x), None), 0.5, length=9)[0]

    program = jax.make_jaxpr(walk)(X)
    (loop,) = (eqn for eqn in program.eqns if eqn.primitive.name == "scan")
    assert "Scheme" in str(program)
    assert "Scheme" not in str(loop)
