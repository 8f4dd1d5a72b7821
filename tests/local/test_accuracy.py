"""The errors of the piecewise methods beside SciPy's spline and PCHIP, eager and traced."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, PchipInterpolator

import jaxfh

RIVALS = {"local": CubicSpline, "monotone": PchipInterpolator}
TRACED = jax.jit(jaxfh.interp, static_argnames="method")
EVEN = np.linspace(0, 3, 100)


@pytest.fixture(params=[jaxfh.interp, TRACED], ids=["eager", "traced"])
def interp(request):
    return request.param


def smooth(x):
    return np.sin(5 * x) + np.exp(-x)


def between(x):
    return (x[:-1, None] + np.diff(x)[:, None] * np.linspace(0, 1, 8, endpoint=False)).ravel()


def over_rival(interp, x, f, method="local", y=None, where=lambda t: t == t):
    t, y = between(x), f(x) if y is None else y
    ours, its = np.abs([interp(t, x, y, method=method) - f(t), RIVALS[method](x, y)(t) - f(t)])
    return ours[where(t)].max() / its.max()


def test_smooth_tables(interp):
    assert over_rival(interp, EVEN, smooth) < 1e-5
    assert over_rival(interp, np.logspace(-3, 0, 256), lambda x: x**0.5 / (1 + x)) < 1e-4


@pytest.mark.parametrize("f", [lambda x: np.abs(x - 1.51), lambda x: 1.0 * (x > 1.51)])
def test_a_kink_or_a_step_stays_local(interp, f):
    assert over_rival(interp, EVEN, f) < 1.5
    assert over_rival(interp, EVEN, f, where=lambda t: np.abs(t - 1.51) > 9 * EVEN[1]) < 1e-12


def test_random_nodes(interp):
    rng = np.random.default_rng(0)
    draws = np.sort(rng.uniform(0, 3, (21, 100)))
    noise = [over_rival(interp, x, np.zeros_like, y=rng.normal(size=100)) for x in draws]
    assert np.median([over_rival(interp, x, smooth) for x in draws]) < 1
    assert np.median(noise) < 4


def test_rounded_values_around_a_gap(interp):
    def f(x):
        return 15 + 5 * np.sin(x / 30)

    x = np.r_[0.0:90, 110:200]
    assert over_rival(interp, x, f, y=f(x).round(2)) < 6


def test_padding_costs_no_order(interp):
    x, t = np.minimum(np.linspace(1, 2.4, 30), 2.2), np.linspace(1, 2.2, 500)
    assert_allclose(interp(t, x, np.exp(x), method="local"), np.exp(t), rtol=0, atol=1e-13)


def test_monotone_keeps_its_order_on_monotone_data(interp):
    assert over_rival(interp, np.linspace(0, 3, 50), np.exp, "monotone") < 1e-8


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sin(5 * x),
        lambda x: np.sin(20 * x + 1),
        lambda x: np.tanh(40 * (x - 1.4)),
        lambda x: np.floor(x + 0.3),
    ],
)
def test_monotone_on_waves_and_steps(interp, f):
    assert over_rival(interp, np.linspace(0, 3, 50), f, "monotone") < 2.5


@pytest.mark.parametrize("d", [2, 3, 5, 7])
@pytest.mark.sample("3", "7")
def test_polynomials_up_to_the_degree_are_exact(d):
    x, t = np.linspace(-1, 1, 20), np.linspace(-1, 1, 77)
    assert_allclose(jaxfh.interp(t, x, x**d, method="local", d=d), t**d, rtol=0, atol=1e-14)
    assert np.abs(jaxfh.interp(t, x, x ** (d + 1), method="local", d=d) - t ** (d + 1)).max() > 1e-9


@pytest.mark.parametrize("method", RIVALS)
@pytest.mark.slow
def test_float32_over_thirty_decades(method):
    x = np.logspace(-15, 15, 400, dtype=np.float32)
    t = np.geomspace(1.1e-15, 0.9e15, 333, dtype=np.float32)

    def both(x, y):
        r = jaxfh.Interpolator(x, y, method=method)
        return r(t), r(t, 1)

    with jax.enable_x64(False):
        results = both(x, np.sqrt(x)), jax.jit(both)(x, np.sqrt(x))
        moved = jax.jit(jax.grad(lambda x, y: (both(x, y)[0] / t**0.5).sum(), (0, 1)))(x, x**0.5)
    expected = both(np.float64(x), np.float64(np.sqrt(x)))
    assert_allclose(expected[0], np.sqrt(t), rtol=2e-5, atol=0)
    for value, slope in results:
        assert value.dtype == np.float32
        assert_allclose(value, expected[0], rtol=1e-6, atol=0)
        assert_allclose(slope, expected[1], rtol=2e-5, atol=0)
    # Scaling y scales the result, and scaling x is scaling t the other way.
    assert_allclose([moved[0] @ x, moved[1] @ x**0.5], [-len(t) / 2, len(t)], rtol=1e-4, atol=0)
