"""What the adaptive method promises: the local curve on smooth tables, and no harm on others."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wild
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import jaxfh

adaptive, local = (functools.partial(jaxfh.interp, method=m) for m in ("adaptive", "local"))
TRACED = jax.jit(adaptive)


@pytest.fixture(params=[adaptive, TRACED], ids=["eager", "traced"])
def interp(request):
    return request.param


def between(x):
    return (x[:-1, None] + np.diff(x)[:, None] * np.linspace(0, 1, 8, endpoint=False)).ravel()


def over_spline(interp, x, f, y=None, size=np.max):
    """For each channel of f."""
    t, y = between(x), f(x) if y is None else y
    return np.divide(*size(np.abs([interp(t, x, y) - f(t), CubicSpline(x, y)(t) - f(t)]), 1))


@pytest.mark.quick
def test_smooth_tables_and_kinks(interp):
    x = np.linspace(0, 3, 100)
    assert over_spline(interp, x, lambda t: np.sin(5 * t) + np.exp(-t)) < 1e-5
    assert over_spline(interp, x, lambda t: np.sin(3 * t) + abs(t - 1.51), size=np.median) < 1e-6


def test_noise_and_a_step_anywhere(interp):
    x, places = np.arange(30.0), np.linspace(0.01, 28.99, 200)
    noise = np.random.default_rng(0).normal(size=(30, 200))
    assert over_spline(interp, x, lambda t: np.zeros((len(t), 200)), noise).max() < 1.3
    assert over_spline(interp, x, lambda t: 1.0 * (t[:, None] > places)).max() < 1.2


def test_rounded_values_around_a_gap(interp):
    def f(x):
        return 15 + 5 * np.sin(x / 30)

    x = np.r_[0.0:90, 110:200]
    assert over_spline(interp, x, f, f(x).round(2)) < 1.5


@pytest.mark.parametrize("count", range(6, 15))
@pytest.mark.sample("6", "9")
def test_a_short_table_whose_highest_difference_is_0_by_symmetry(count):
    def f(t):
        return np.tanh(30 * t) if count % 2 else 1 / (1 + 50 * t * t)

    assert over_spline(adaptive, np.linspace(-1, 1, count), f) < 1.2


@pytest.mark.parametrize("count", [4, 5, 6, 9])
def test_cubics_are_exact_as_for_a_spline(count):
    x = np.cumsum(1.3 ** np.arange(count))
    t, cubic = between(x), np.polynomial.Polynomial([1, 0, -2, 0.7])
    assert_allclose(adaptive(t, x, cubic(x)), cubic(t), rtol=0, atol=1e-13 * cubic(x[-1]))


def test_a_pulse_that_is_resampled_500_times_leaves():
    x = np.linspace(-6, 6, 48)

    def step(v, _):
        return (v := adaptive(x - 0.1, x, v, extrapolate=(0.0, 0.0))), v

    pulses = jax.lax.scan(step, np.exp(-(x**2)), length=500)[1]
    assert_allclose(pulses[19], np.exp(-((x - 2) ** 2)), rtol=0, atol=1e-3)
    assert np.abs(pulses).max() < 1.01 and np.abs(pulses[-1]).max() < 1e-20


def test_polynomials_have_the_local_curve_and_its_gradient():
    x = np.linspace(-1, 1, 21)
    y = np.stack([0 * x, 0 * x + 3, x, x**2 + 1e6, x**4, x**7 - x], 1)

    def both(f):
        out, pullback = jax.vjp(lambda y: f(between(x), x, y), y)
        return out, *pullback(jnp.cos(jnp.arange(out.size).reshape(out.shape)))

    assert_allclose(
        *(np.concatenate(jax.jit(both, static_argnums=0)(f)) for f in (adaptive, local)),
        rtol=1e-14,
        atol=1e-14,
    )


@pytest.mark.slow
def test_it_is_continuous_along_lines_through_y():
    """Halving the steepest part of each line would close in on a jump, and keep its height."""
    rng, x = np.random.default_rng(6), np.arange(15.0)
    low, high = np.cumsum(rng.integers(-1, 2, (2, 15, 300)), 1) * 1.0
    for _ in range(36):
        a, b, c = (adaptive(between(x), x, y) for y in (low, (low + high) / 2, high))
        first, middle = np.abs(b - a).max(0) > np.abs(c - b).max(0), (low + high) / 2
        low, high = np.where(first, low, middle), np.where(first, middle, high)
    assert_allclose(a, c, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_complex_values_are_two_channels(interp):
    rng = np.random.default_rng(1)
    x, y = wild.nodes(rng, 30), wild.values(rng, 30) + 1j * wild.values(rng, 30)
    t = wild.queries(rng, x, 50)
    expected = jaxfh.reference.interp(t, x, y, method="adaptive")
    assert_allclose(expected.imag, adaptive(t, x, y.imag), rtol=0, atol=1e-11 * abs(y).max())
    assert_allclose(interp(t, x, y), expected, rtol=0, atol=1e-11 * abs(y).max())


@pytest.mark.slow
def test_float32_derivatives_do_not_depend_on_the_unit_of_y():
    rng = np.random.default_rng(2)
    x, y, step = np.float32([np.arange(30), *rng.normal(size=(2, 30))])
    y[20:] = 0

    @jax.jit
    def derivatives(y):
        f = functools.partial(adaptive, between(x).astype(np.float32), x)
        return jnp.r_[
            jax.jvp(f, (y,), (step.astype(y.dtype),))[1], jax.grad(lambda y: f(y).sum())(y)
        ]

    with jax.enable_x64(False):
        got = [derivatives(y * np.float32(2.0**power)) for power in (0, -110, 100)]
    assert_allclose(got, [derivatives(np.float64(y))] * 3, rtol=0, atol=1e-4)
