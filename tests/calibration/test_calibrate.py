"""`calibrate` through models with one mode of derivatives, with holes, and with several curves."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfh

X, T = np.linspace(0, 10, 15), np.linspace(0.25, 10, 60)
NOISE = np.random.default_rng(0).normal(size=(3, 60))
START = jaxfh.Interpolator(X, 0 * X, method="local", d=5)


@pytest.mark.slow
def test_a_rate_and_a_capacity_inside_an_ode_with_only_reverse_mode():
    def model(rate, capacity):
        term = diffrax.ODETerm(lambda t, n, _: rate(t) * n * (1 - n / capacity))
        saved, first = diffrax.SaveAt(ts=T), np.array([1.0, 5.0])
        return diffrax.diffeqsolve(
            term, diffrax.Heun(), 0.0, 10.0, 0.125, first, saveat=saved, max_steps=80
        ).ys

    observed = model(START.with_values(1 + 0.5 * np.sin(X)), 30.0) + 0.3 * NOISE[:2].T
    c = jaxfh.calibrate(model, START, observed, parameters=20)
    assert c.converged and c.covariance.shape == (16, 16)
    assert_allclose(c.sigma, 0.3, rtol=0.2, atol=0)
    assert abs(c.parameters - 30) < 2.5 * c.error_of(lambda _, capacity: capacity) < 1
    assert abs(c.curve(2.0) - 1 - 0.5 * np.sin(2)) < 2.5 * c.standard_error(2.0) < 0.2
    assert [len(a) for a in jax.tree.leaves(c.sample(jax.random.key(0), 3))] == [3] * 3


@pytest.mark.slow
def test_a_parameter_does_not_drift_to_where_it_shrinks_the_curve():
    """A larger capacity allows a smaller rate, which the penalty alone would prefer."""
    integrals = START.with_values(np.eye(15)).integrate(0, T)

    def model(rate, capacity):
        return capacity / (1 + (capacity - 1) * jnp.exp(-integrals @ rate.y))

    observed = model(START.with_values(1 + 0.5 * np.sin(X)), 30.0) + 0.3 * NOISE
    c = jax.vmap(lambda own: jaxfh.calibrate(model, START, own, parameters=40))(observed)
    errors = np.sqrt(c.covariance[:, -1, -1])
    assert c.converged.all() and (abs(c.parameters - 30) < 3 * errors).all() and errors.max() < 1


@pytest.mark.slow
def test_through_the_plain_curve_it_is_smooth_with_the_same_degrees_of_freedom():
    start, observed = jaxfh.Interpolator(X, 0 * X, method="local"), np.sin(T) + 0.1 * NOISE[0]
    c = jaxfh.calibrate(lambda r: r(T), start, observed, degrees_of_freedom=9)
    direct = jaxfh.smooth(T, observed, x=X, degrees_of_freedom=9)
    assert_allclose(c.degrees_of_freedom, 9, rtol=0, atol=1e-4)
    assert_allclose(c.curve.y, direct.curve.y, rtol=0, atol=1e-5)
    assert_allclose(c.covariance, direct.covariance, rtol=0, atol=1e-4 * c.covariance.max())


@pytest.mark.slow
def test_a_batch_in_float32_through_a_model_with_only_forward_mode_and_a_hole():
    t, start = (
        np.float32(T),
        jaxfh.Interpolator(np.float32(X), np.zeros(15, np.float32), method="linear"),
    )

    def model(r):  # NaN wherever a full first step would land
        return jax.lax.while_loop(lambda a: a[0] < 1, lambda a: (1, -jnp.log(1 - a[1])), (0, r(t)))[
            1
        ]

    def calibrated(observed):
        return jaxfh.calibrate(
            model, start, observed, robust=True, shape="increasing", bounds=(0, None)
        )

    truth = 1 - np.exp(-0.2 * T - 0.1)
    observed = -np.log(1 - truth) + 0.02 * NOISE
    observed[1, ::13] += 2
    observed[2, 5] = np.nan
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        c = jax.jit(jax.vmap(calibrated))(np.float32(observed))
    assert c.converged.tolist() == [True, True, False] and np.isnan(c.curve.y[2]).all()
    assert_allclose(c.curve.y[:2], [1 - np.exp(-0.2 * X - 0.1)] * 2, rtol=0, atol=0.025)
    assert (c.weights[1, ::13] == 0).all() and np.diff(c.curve.y[:2]).min() > -1e-6
    with jax.enable_x64(False):
        drawn = jax.tree.map(lambda a: a[0], c).sample(jax.random.key(0), 20).y
    assert drawn.min() > -1e-6 and np.diff(drawn).min() > -1e-6 and drawn[:, -1].std() > 1e-4


@pytest.mark.slow
def test_several_curves_each_have_their_own_smoothing():
    line = jaxfh.Interpolator(np.r_[X[::-2], np.inf], np.zeros((2, 9)), axis=1, method="linear")
    start = {"wave": jaxfh.GridInterpolator((X,), 0 * X, d=5), "lines": line}

    def model(curves):
        return jnp.vstack([curves["wave"]((T,)), curves["lines"](T)])

    truth = np.stack([np.sin(T), T, 1 - T])
    c = jaxfh.calibrate(model, start, truth + 0.05 * NOISE, sigma=0.05)
    errors = c.error_of(model)
    assert np.mean(np.abs(model(c.curve) - truth) < 1.96 * errors) > 0.85
    assert errors[1:].mean() < 0.8 * errors[0].mean() and c.sigma == 0.05


LINES = jaxfh.Interpolator(X, 0 * X, method="linear")
WAVE = np.sin(T) + 0.1 * NOISE[0]


@pytest.mark.slow
def test_a_linear_model_gives_what_smooth_does():
    expected = jaxfh.smooth(T, WAVE, x=X, method="linear")
    c = jaxfh.calibrate(lambda r: r(T), LINES, WAVE)
    assert_allclose(c.curve.y, expected.curve.y, rtol=0, atol=1e-8)
    assert_allclose(c.covariance, expected.covariance, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_too_few_steps_are_told():
    with pytest.warns(jaxfh.ConditioningWarning, match="did not converge in max_steps = 1"):
        assert not jaxfh.calibrate(lambda r: r(T), LINES, WAVE, max_steps=1).converged


@pytest.mark.parametrize(
    ("model", "message"),
    [(lambda r: 1 / r(T), "NaN or infinity at the start"), (lambda r: r(T, 1), "do not determine")],
    ids=["pole", "slopes"],
)
@pytest.mark.slow
def test_a_model_that_cannot_be_calibrated_is_told(model, message):
    with pytest.raises(ValueError, match=message):
        jaxfh.calibrate(model, LINES, WAVE)


def test_it_cannot_be_differentiated():
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(lambda a: jaxfh.calibrate(lambda r: r(T), LINES, a).sigma), WAVE)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"curve": X}, "Pass an Interpolator"),
        ({"curve": START.tabulate()}, "Pass an Interpolator"),
        ({"curve": START.with_values(X, slopes=X)}, "without slopes"),
        ({"curve": START.with_values(1j * X)}, "curve is complex"),
        ({"observed": T[1:]}, r"model gives the shape \(60,\)"),
        ({"observed": T * np.inf}, r"observed\[0\] is inf"),
        ({"where": T[1:] > 0}, "where has shape"),
        ({"max_steps": 0}, "allows no step"),
        ({"curve": jaxfh.Interpolator(X, X), "shape": "convex"}, "for piecewise curves"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxfh.calibrate(**{"model": lambda r: r(T), "curve": START, "observed": T, **change})
