"""`calibrate` on models that lead a search astray, or that leave something undetermined."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh
from jaxfh._calibration import gauss_newton

X, T = np.linspace(0, 10, 15), np.linspace(0.25, 10, 60)
NOISE = np.random.default_rng(0).normal(size=(3, 60))
START = jaxfh.Interpolator(X, 0 * X, method="local")


def rms(a):
    return np.sqrt(np.mean(np.square(a), -1))


def infected(contact, recovery):
    """On each of 14 days, in an SIR model of 763 people, by the midpoint rule."""

    def rates(t, state):
        new = contact(t) * state[0] * state[1] / 763
        return jnp.array([-new, new - recovery * state[1]])

    def step(state, t):
        state += rates(t + 0.1, state + rates(t, state) / 10) / 5
        return state, state[1]

    return jax.lax.scan(step, jnp.array([762.0, 1]), np.arange(70) / 5)[1][4::5]


@pytest.mark.slow
def test_an_epidemic_of_fourteen_rows_is_fitted_from_any_start():
    days = np.linspace(0, 14, 10)
    start = jaxfh.Interpolator(days, 1.6 + days / 30, method="local")
    truth = infected(start, 0.45)
    observed = truth + 16 * NOISE[0, :14]

    @jax.jit
    def misfit(contact, recovery):
        c = jaxfh.calibrate(
            infected, start.with_values(contact + 0 * days), observed, parameters=recovery
        )
        return infected(c.curve, c.parameters) - observed, c.converged

    for contact in 1.0, 1.4, 1.7, 2.0:
        for recovery in 0.3, 0.45, 0.7, 1.0:
            misses, converged = misfit(contact, recovery)
            assert converged and rms(misses) < rms(truth - observed)


@pytest.mark.slow
def test_a_good_start_keeps_its_features_and_a_worse_end_is_not_returned(monkeypatch):
    """The model folds the curve, so from a straight line the search could not come back."""
    truth = 4 * np.sin(X)

    def model(r):
        return jnp.stack([jnp.sin(r(T)), jnp.cos(r(T))])

    observed = model(START.with_values(truth)) + 0.05 * NOISE[:2]
    c = jaxfh.calibrate(model, START.with_values(0.95 * truth), observed)
    assert c.converged
    assert_allclose(c.curve.y[1:], truth[1:], rtol=0, atol=0.1)

    def misled(problem, state):  # in its third step the search lands a turn away, in places
        state = step(problem, state)
        moved = state.unknowns + jnp.where((state.steps == 3) & (X > 5), 2 * np.pi, 0)
        return state._replace(unknowns=moved, residual=problem.residuals(moved))

    step = gauss_newton._step
    monkeypatch.setattr(gauss_newton, "_step", misled)
    c = jaxfh.calibrate(model, c.curve, observed)
    assert c.converged
    assert_allclose(c.curve.y[1:], truth[1:], rtol=0, atol=0.1)


@pytest.mark.slow
def test_a_season_keeps_its_mean_only_where_the_data_cannot_tell():
    season = jaxfh.Interpolator(np.arange(8) / 8, np.full(8, 0.25), method="local", period=1.0)
    cycle = np.sin(2 * np.pi * T)

    @jax.jit
    def calibrated(share, product, observed):
        def model(curves):
            trend, own = curves["trend"](T), curves["season"](T)
            both = jnp.where(product, trend * own, trend + own)
            return jnp.stack([both, share * own + (1 - share) * both])

        start = {"trend": START.with_values(0 * X + 3), "season": season}
        return jaxfh.calibrate(model, start, observed + 0.02 * NOISE[:2])

    for share, product, observed, mean in [
        (0.0, False, [T + cycle] * 2, 0.25),
        (0.0, True, [(5 + T) * (1 + cycle / 3)] * 2, 0.25),
        (1.0, False, [T + cycle + 2, cycle + 2], 2),
    ]:
        c = calibrated(share, product, np.array(observed))
        assert c.converged and max(c.standard_error(5.0).values()) < 0.05
        assert_allclose(c.curve["season"].integrate(0, 1), mean, rtol=0, atol=1e-8 + share / 100)
        assert_allclose(c.sigma, 0.02, rtol=0.2, atol=0)


@pytest.mark.slow
def test_a_parameter_that_runs_away_is_named_but_a_vague_offset_is_not():
    integrals = START.with_values(np.eye(15)).integrate(0, T)

    def model(rate, others):
        capacity = others["capacity"]
        return capacity / (1 + (capacity - 1) * jnp.exp(-integrals @ rate.y))

    observed = model(START.with_values(0.1 + 0.05 * np.sin(X)), {"capacity": 300}) + 0.02 * NOISE[0]
    with pytest.raises(ValueError, match=r"do not determine parameters\['capacity'\]"):
        jaxfh.calibrate(model, START, observed, parameters={"capacity": 40.0})

    signs = (-1.0) ** np.arange(60)
    noise = NOISE[0] - signs * (NOISE[0] @ signs) / 60
    c = jaxfh.calibrate(lambda r, a: r(T) + a * signs, START, T + 0.1 * noise, parameters=1.0)
    assert c.converged and abs(c.parameters) < c.error_of(lambda _, a: a)


@pytest.mark.slow
def test_units_gaps_masks_and_sentinels():
    start = jaxfh.Interpolator(np.linspace(0, 10, 30), np.zeros(30), method="local")

    @jax.jit
    def calibrated(observed, where):
        return jaxfh.calibrate(lambda r: r(T), start, observed, where=where, robust=True)

    observed, everywhere = np.sin(3 * T) + 0.05 * NOISE[0], T > 0
    plain = calibrated(observed, everywhere)
    assert rms(plain.curve(T) - np.sin(3 * T)) < 0.04
    assert plain.correlation == 0 and plain.noise([1, 2]).tolist() == [plain.sigma] * 2
    for unit in 1e-20, 1e-200, 1e150:
        y = calibrated(unit * observed, everywhere).curve.y
        assert_allclose(y / unit, plain.curve.y, rtol=0, atol=1e-3)

    c = calibrated(np.where(np.arange(60) == 20, 9.97e36, observed), everywhere)
    assert c.converged and c.weights[20] == 0 and rms(c.curve(T) - np.sin(3 * T)) < 0.04

    outside = np.abs(T - 5) > 2
    c = calibrated(np.where(outside, observed, np.nan), outside)
    assert c.converged and np.abs(c.curve(T)).max() < 4
    assert_array_equal(c.weights[~outside], 0)


@pytest.mark.slow
def test_a_solver_that_raises_is_told_not_to():
    def model(rate):
        term = diffrax.ODETerm(lambda t, n, _: rate(t) * n**2)
        control = diffrax.PIDController(rtol=1e-4, atol=1e-4)
        solution = diffrax.diffeqsolve(
            term,
            diffrax.Heun(),
            0.0,
            1.0,
            0.1,
            1.0,
            saveat=diffrax.SaveAt(ts=T / 10),
            stepsize_controller=control,
            max_steps=16,
            adjoint=diffrax.ForwardMode(),
        )
        return solution.ys

    start = jaxfh.Interpolator([0, 1], [0, 0], method="linear")
    with pytest.raises(RuntimeError, match="throw=False"):
        jaxfh.calibrate(model, start, 1 / (1 - 0.095 * T))
