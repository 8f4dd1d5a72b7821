"""Calibration with optax, Equinox, diffrax and optimistix."""

import diffrax
import equinox as eqx
import exact
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh

X, T = np.linspace(0, 2, 11), np.linspace(0, 2, 200)
TRUTH = jaxfh.Interpolator(X, np.sin(2 * X))
OBSERVED = np.asarray(TRUTH(T)) + 0.02 * exact.noise(200)


def test_optax_through_a_nonlinear_model():
    observed = np.exp(TRUTH(T)) + 0.01 * exact.noise(200)
    optimiser = optax.adam(0.03)
    gradient = jax.grad(lambda y: ((jnp.exp(TRUTH.with_values(y)(T)) - observed) ** 2).mean())

    def step(_, carry):
        updates, state = optimiser.update(gradient(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    y, _ = jax.lax.fori_loop(0, 1000, step, (jnp.zeros(11), optimiser.init(jnp.zeros(11))))
    assert_allclose(y, TRUTH.y, rtol=0, atol=0.02)


class Model(eqx.Module):
    curve: jaxfh.Interpolator


@pytest.mark.slow
def test_equinox_trains_y_compiles_once_and_reloads(tmp_path):
    start = Model(jaxfh.Interpolator(X, np.zeros(11)))
    trainable = eqx.tree_at(lambda m: m.curve.y, jax.tree.map(lambda _: False, start), True)
    optimiser, traces = optax.sgd(3.0, momentum=0.7), []

    @eqx.filter_jit
    def step(model, state):
        traces.append(None)
        free, frozen = eqx.partition(model, trainable)
        grads = jax.grad(lambda m: ((eqx.combine(m, frozen).curve(T) - OBSERVED) ** 2).mean())(free)
        updates, state = optimiser.update(grads, state)
        return eqx.apply_updates(model, updates), state

    model, state = start, optimiser.init(eqx.filter(start, trainable))
    for _ in range(200):
        model, state = step(model, state)
    assert len(traces) == 1
    assert_array_equal(model.curve.x, X)
    assert_allclose(model.curve.y, jaxfh.fit(X, T, OBSERVED).y, rtol=0, atol=1e-8)

    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model)
    other = Model(jaxfh.Interpolator(X + 1, np.ones(11)))
    assert_array_equal(
        eqx.tree_deserialise_leaves(tmp_path / "model.eqx", other).curve(T), model.curve(T)
    )


@pytest.mark.slow
def test_diffrax_from_end_node_to_end_node():
    @jax.jit
    def final(y):
        forcing = jaxfh.Interpolator(X, y, extrapolate=False)
        term = diffrax.ODETerm(lambda t, u, r: r(t) - u**3)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), X[0], X[-1], 1 / 16, 0.5, forcing).ys[0]

    y = np.asarray(TRUTH.y)
    differences = [(final(y + step) - final(y - step)) / 2e-5 for step in 1e-5 * np.eye(11)]
    assert np.isfinite(differences).all()
    assert_allclose(jax.grad(final)(y), differences, rtol=0, atol=1e-8)


def test_levenberg_marquardt_reaches_the_fit():
    solution = optimistix.least_squares(
        lambda y, _: TRUTH.with_values(y)(T) - OBSERVED,
        optimistix.LevenbergMarquardt(1e-10, 1e-10),
        jnp.zeros(11),
    )
    assert_allclose(solution.value, jaxfh.fit(X, T, OBSERVED).y, rtol=0, atol=1e-8)
