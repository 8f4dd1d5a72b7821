"""Units, masks, times and long integers: nothing that a conversion would drop gets through."""

import astropy.units as u
import jax
import numpy as np
import pandas as pd
import pint
import pytest
import unyt
from astropy.table import Column
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose

import jaxfh

pytestmark = pytest.mark.quick

X = np.linspace(1, 3, 17)
R, G = jaxfh.Interpolator(X, X), jaxfh.GridInterpolator((X,), X)
REGISTRY = pint.UnitRegistry()
DOORS = {
    "x": lambda a: jaxfh.Interpolator(a, X),
    "y": lambda a: jaxfh.Interpolator(X, a),
    "t": R,
    "with_values": R.with_values,
    "v": R.inverse,
    "limit": lambda a: R.tabulate().integrate(0, a),
    "axes": lambda a: jaxfh.GridInterpolator((a,), X),
    "values": G.with_values,
    "points": lambda a: G((a,)),
    "on_grid": G.on_grid,
    "observed": lambda a: jaxfh.fit([1, 3], X, a),
    "sigma": lambda a: jaxfh.fit([1, 3], X, X, sigma=a),
    "select_degrees": jaxfh.select_degrees,
    "reference": lambda a: jaxfh.reference.interp(a, X, X, d=1),
}


@pytest.mark.parametrize("door", DOORS)
def test_units_and_masks(door):
    for quantity in X * u.km, list(X * u.km), Column(X, unit="km"), X * REGISTRY.km, X * unyt.km:
        with pytest.raises(TypeError, match=r"unit.*Convert"):
            DOORS[door](quantity)
    with pytest.raises(ValueError, match="masked"):
        DOORS[door](Masked(X, mask=X == 2))


def test_options_with_units():
    for option in {"period": 3 * u.km}, {"extrapolate": (0 * u.km, 0)}:
        with pytest.raises((TypeError, ValueError), match="real number"):
            jaxfh.Interpolator(X, X, **option)
    with pytest.raises(TypeError, match="unit"):
        R.solve(2000 * u.m)


def test_what_carries_no_meaning_is_accepted():
    labelled = pd.Series(X, index=["unit", "units", "mask", *range(14)])
    for array in Masked(X), X * u.one, Column(X), labelled, np.ma.array(X):
        assert_allclose(R(array), X, rtol=1e-13, atol=0)


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_datetimes(zone):
    with pytest.raises(TypeError, match=r"datetimes.*timedelta64"):
        jaxfh.Interpolator(pd.date_range("2020", periods=17, tz=zone), X)


def test_integers_that_no_float_equals():
    large = 2**60 + 300
    for t in large, [0.5, large], np.int64(large), 10**400:
        with pytest.raises(ValueError, match=r"too large.*origin"):
            R(t)
    r = jaxfh.Interpolator([2**60, 2**60 + 1024], [0, 1])
    assert r(2**60 + 256) == 0.25
    assert_allclose(jax.jit(r)(np.array([2**60 + 256, large])), [0.25, np.nan], rtol=1e-13, atol=0)
    assert np.isnan(jax.jit(r)(large))


@pytest.mark.parametrize("method", ["rational", "adaptive", "linear"])
def test_nodes_that_round_together_are_no_jump(method):
    x, y = 1.7e9 + np.arange(600.0), np.arange(600.0)
    calls = (
        lambda: jaxfh.interp(x[100], x, y, method=method),
        lambda: jaxfh.Interpolator(x.tolist(), y, method=method),
        lambda: jaxfh.GridInterpolator((x,), y, method=method),
    )
    with jax.enable_x64(False):
        for call in calls:
            with pytest.raises(ValueError, match=r"\[0\] = 1700000000.0 and .*Subtract an origin"):
                call()
        with pytest.raises(ValueError, match=r"x\[2\] is 1e\+40.*finite in float32"):
            jaxfh.Interpolator([0, 1, 1e40], [0, 1, 2], method=method)


def test_rounding_leaves_true_repeats_alone_and_smooth_makes_none():
    with jax.enable_x64(False):
        assert jaxfh.interp(0.1, [0, 0.1, 0.1, 1, np.inf], [0, 1, 5, 5, 0], method="linear") == 5
        with pytest.raises(ValueError, match=r"round together in float32.*origin"):
            jaxfh.smooth(np.float32(1.7e9 + np.arange(600.0)), np.arange(600.0))
