"""The warning that rough values have ruined a curve or a grid."""

import re
import warnings
from functools import partial

import jax
import numpy as np
import pytest

import jaxfh

pytestmark = pytest.mark.quick

rational = partial(jaxfh.Interpolator, method="rational")
GAP = np.r_[0.0:90, 110:200]
EXACT = 15 + 5 * np.sin(GAP / 30)
ROUNDED = EXACT.round(2)
CHANNELS = np.stack([1e6 * EXACT, EXACT + 1j * ROUNDED])[:, ::-1]


def test_the_warning_shows_the_place_and_the_remedy_at_the_users_line():
    with pytest.warns(jaxfh.ConditioningWarning, match='method="adaptive"') as caught:
        r = rational(GAP, ROUNDED)
    (warning,) = caught
    t, value = map(float, re.search(r"at (\S+) it is (\S+),", str(warning.message)).groups())
    assert 89 < t < 110 and warning.filename == __file__
    assert value == pytest.approx(float(r(t)), rel=0.01, abs=0)
    truth = 15 + 5 * np.sin(t / 30)
    assert abs(jaxfh.interp(t, GAP, ROUNDED, method="adaptive") - truth) < 0.1
    assert not ROUNDED.min() < value < ROUNDED.max()


@pytest.mark.parametrize(
    "call",
    [
        lambda: rational(GAP[::-1], CHANNELS, axis=1),
        lambda: rational(np.float32(GAP), np.float32(ROUNDED), period=200),
        lambda: rational(np.arange(60), np.random.default_rng(0).normal(size=60), e=0),
        lambda: jaxfh.GridInterpolator([GAP[:20]] * 2, np.eye(20), method="local"),
        lambda: rational(GAP, np.maximum(EXACT, 17)),
        lambda: jaxfh.GridInterpolator(([0, 1], GAP), [EXACT, ROUNDED], method="rational"),
        lambda: jax.make_jaxpr(lambda t: jaxfh.interp(t, GAP, ROUNDED, method="rational"))(1.0),
    ],
)
def test_rough_values_warn_everywhere(call):
    with pytest.warns(jaxfh.ConditioningWarning, match="strays"):
        call()


@pytest.mark.parametrize("gap", [1e-5, 1e-7, 1e-10])
@pytest.mark.parametrize("period", [None, 2.02])
def test_a_thin_spike_warns_and_names_a_method_that_works(gap, period):
    x, t = np.r_[np.linspace(0, 1, 50), np.linspace(1 + gap, 2, 50)], np.linspace(0, 2, 1001)
    f = (lambda t: np.sin(2 * np.pi / period * t) / 3) if period else (lambda t: t)
    y = f(x) + 1e-3 * (x > 1)
    with pytest.warns(jaxfh.ConditioningWarning, match="strays") as caught:
        rational(x, y, period=period)
    (method,) = re.findall(r'method="(\w+)"', str(caught[0].message))
    assert np.abs(jaxfh.interp(t, x, y, method=method, period=period) - f(t)).max() < 0.01
    with pytest.warns(jaxfh.ConditioningWarning, match=f'method="{method}"'):
        jaxfh.GridInterpolator((x,), y, method="rational", period=period)
    rational(x, f(x), period=period)  # without the step, it is quiet


def test_what_stays_quiet():
    rng, even = np.random.default_rng(0), np.linspace(0, 1, 60)
    hidden_peak = np.cos((GAP - 99.5) / 6)
    tables = [(GAP, y, {}) for y in (EXACT, EXACT.round(6), hidden_peak, 0 * GAP, 0 * GAP + 0.1)]
    tables += [(GAP, ROUNDED, {"method": "local"}), (GAP, np.zeros((len(GAP), 0)), {})]
    noise = 1e-15 * rng.normal(size=len(GAP))
    tables += [(GAP, y, {}) for y in (EXACT + 1j * noise, np.c_[noise + 1j * EXACT, EXACT])]
    for x in even, np.float32(even), even.round(5):
        tables += [(x, rng.normal(size=60), {})]
    tables += [(x, np.sin(6 * x), {}) for x in np.sort(rng.random((10, 60)))]
    with warnings.catch_warnings(record=True, action="always") as caught:
        for x, y, options in tables:
            rational(x, y, **options)
    assert [str(w.message) for w in caught] == []


@pytest.mark.parametrize("period", [None, 2.02])
def test_a_plain_call_warns_only_of_a_step_between_nodes_that_almost_coincide(period):
    x = np.r_[np.linspace(0, 1, 50), np.linspace(1 + 1e-9, 2, 50)]
    y = np.sin(2 * np.pi / 2.02 * x)
    with pytest.warns(jaxfh.ConditioningWarning, match='almost coincide.*method="monotone"'):
        jaxfh.Interpolator(x, y + 1e-3 * (x > 1), period=period)
    with warnings.catch_warnings(action="error"):
        jaxfh.Interpolator(x, y, period=period)
        jaxfh.Interpolator(GAP, ROUNDED)
        jaxfh.GridInterpolator((GAP, GAP), np.outer(ROUNDED, ROUNDED))
