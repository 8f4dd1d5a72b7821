"""The warning that uneven nodes and rough values have ruined the rational curve."""

import re
import warnings

import jax
import numpy as np
import pytest

import jaxfh

pytestmark = pytest.mark.quick

GAP = np.r_[0.0:90, 110:200]
EXACT = 15 + 5 * np.sin(GAP / 30)
ROUNDED = EXACT.round(2)
CHANNELS = np.stack([1e6 * EXACT, EXACT + 1j * ROUNDED])[:, ::-1]


def test_the_warning_shows_the_place_and_the_remedy_at_the_users_line():
    with pytest.warns(jaxfh.ConditioningWarning, match='method="adaptive"') as caught:
        r = jaxfh.Interpolator(GAP, ROUNDED)
    (warning,) = caught
    t, value = map(float, re.search(r"at (\S+) it is (\S+),", str(warning.message)).groups())
    assert (t, warning.filename) == (99.5, __file__)
    assert value == pytest.approx(float(r(t)), rel=0.01, abs=0)
    assert abs(jaxfh.interp(t, GAP, ROUNDED, method="adaptive") - 14.13) < 0.1
    assert abs(value - 14.13) > 10


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxfh.Interpolator(GAP[::-1], CHANNELS, axis=1),
        lambda: jaxfh.Interpolator(np.float32(GAP), np.float32(ROUNDED), period=200),
        lambda: jaxfh.Interpolator(GAP, np.maximum(EXACT, 17)),
        lambda: jaxfh.GridInterpolator(([0, 1], GAP), [EXACT, ROUNDED]),
        lambda: jax.make_jaxpr(lambda t: jaxfh.interp(t, GAP, ROUNDED))(1.0),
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
        jaxfh.Interpolator(x, y, period=period)
    (method,) = re.findall(r'method="(\w+)"', str(caught[0].message))
    assert np.abs(jaxfh.interp(t, x, y, method=method, period=period) - f(t)).max() < 0.01
    with pytest.warns(jaxfh.ConditioningWarning, match=f'method="{method}"'):
        jaxfh.GridInterpolator((x,), y, period=period)
    jaxfh.Interpolator(x, f(x), period=period)  # without the step, it is quiet


def test_what_stays_quiet():
    rng, even = np.random.default_rng(0), np.linspace(0, 1, 60)
    hidden_peak = np.cos((GAP - 99.5) / 6)
    tables = [(GAP, y, {}) for y in (EXACT, EXACT.round(6), hidden_peak, 0 * GAP, 0 * GAP + 0.1)]
    tables += [(GAP, ROUNDED, {"method": "local"}), (GAP, np.zeros((len(GAP), 0)), {})]
    noise = 1e-15 * rng.normal(size=len(GAP))
    tables += [(GAP, y, {}) for y in (EXACT + 1j * noise, np.c_[noise + 1j * EXACT, EXACT])]
    for x in even, np.float32(even), even.round(5):
        tables += [(x, rng.normal(size=60), options) for options in ({}, {"e": 0})]
    tables += [(x, np.sin(6 * x), {}) for x in np.sort(rng.random((10, 60)))]
    with warnings.catch_warnings(record=True, action="always") as caught:
        for x, y, options in tables:
            jaxfh.Interpolator(x, y, **options)
    assert [str(w.message) for w in caught] == []
