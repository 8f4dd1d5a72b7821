"""Objects that are first made inside a loop or a branch, from arrays that belong outside it."""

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
@pytest.mark.sample("curve", "fixed nodes", "periodic", "weights", "grid")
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


REPEAT, CLEAN = np.array([0.0, 1, 1, 2, 3, 4]), np.arange(6.0)
HOLE = np.where(CLEAN == 2, np.nan, CLEAN)


def in_branch(kind, ok, f):
    def looped():
        return jax.lax.map(lambda _: f(), jnp.zeros(1))[0]

    if kind == "switch":
        return jax.lax.switch(ok.astype(int), [lambda: 0.0, jax.jit(f)])
    if kind == "cond in a loop":
        return jax.lax.map(lambda ok: jax.lax.cond(ok, f, lambda: 0.0), ok[None])[0]
    return jax.lax.cond(ok, looped if kind == "loop in a cond" else f, lambda: 0.0)


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "cond") for name in CASES]
    + [("monotone", kind) for kind in ("switch", "cond in a loop", "loop in a cond")],
)
@pytest.mark.sample("curve-cond", "fixed nodes-cond", "grid-cond", "monotone-loop in a cond")
def test_a_branch_that_is_not_taken_has_no_gradient(name, kind):
    make, use, expected = CASES[name]

    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=(0, 1))
    def guarded(x, y, ok):
        return in_branch(kind, ok, lambda: use(make(x, y), 2.0))

    for x, y in (REPEAT, CLEAN), (CLEAN, HOLE):
        assert not np.any(np.hstack(jax.tree.leaves(guarded(x, y, False))))
    assert_allclose(guarded(X * 1.0, X**2.0, True)[0], expected, rtol=0, atol=1e-12)


def test_an_object_keeps_nothing_from_a_branch():
    def twice(x, y, ok):
        r = jaxfh.Interpolator(x, y, method="local", d=2)
        return in_branch("cond", ok, lambda: r(2.0)) + r(3.0)

    with jax.checking_leaks():
        assert_allclose(jax.jit(twice)(CLEAN, CLEAN**2, True), 13, rtol=0, atol=1e-12)


def test_work_leaves_a_loop_within_its_branch():
    def walk(x, ok):
        return in_branch("loop in a cond", ok, lambda: jaxfh.interp(0.5, x, x))

    (choice,) = (e for e in jax.make_jaxpr(walk)(CLEAN, True).eqns if e.primitive.name == "cond")
    (loop,) = (e for e in choice.params["branches"][1].eqns if e.primitive.name == "scan")
    assert "Scheme" in str(choice)
    assert "Scheme" not in str(loop)
