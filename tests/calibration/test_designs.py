"""`smooth` with no options on few rows, crowded rows, gaps and fast cycles."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from scipy.stats import t as student

import jaxfh
from jaxfh._calibration import placement, strength

NOISE = np.random.default_rng(0).normal(size=(300, 60))
EVEN = np.linspace(0, 1, 300)
RANDOM = np.sort(np.random.default_rng(1).random(300))


def rms(a):
    return np.sqrt(np.mean(np.square(a)))


def drawn(t, f, level):
    """The fit of sixty draws, as channels."""
    return jaxfh.smooth(t, f(t)[:, None] + level * NOISE[: len(t)])


@pytest.mark.slow
def test_an_uneven_schedule_keeps_its_area():
    t = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    c = drawn(t, lambda t: 10 * (np.exp(-0.1 * t) - np.exp(-1.5 * t)), 0.3)
    area = 100 * (1 - np.exp(-2.4)) - 10 / 1.5
    assert_allclose(c.curve.integrate(0, 24), area, rtol=0.15, atol=0)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.slow
def test_doses_over_four_decades(side):
    t, fine = side * np.logspace(-2, 2, 12), side * np.logspace(-2, 2, 200)
    c = drawn(t, lambda t: t / (side + t), 0.02)
    misses = c.curve(fine) - (fine / (side + fine))[:, None]
    assert rms(misses) < 0.02 and np.mean(np.abs(misses) < 1.96 * c.standard_error(fine)) > 0.85


@pytest.mark.slow
def test_eight_rows_leave_something_to_the_noise():
    t = np.linspace(0, 6, 8)
    c = drawn(t, np.sin, 0.1)
    assert c.degrees_of_freedom.max() <= 7 and 0.05 < np.median(c.sigma) < 0.2
    assert np.mean(np.abs(c.curve(t) - np.sin(t)[:, None]) < 1.96 * c.standard_error(t)) > 0.9


@pytest.mark.slow
def test_a_wiggly_curve_does_not_explode_in_a_gap():
    t = np.where(RANDOM < 0.5, 0.7 * RANDOM, 0.7 * RANDOM + 0.3)
    c = jaxfh.smooth(t, np.sin(60 * t) + 0.05 * NOISE[:, 0])
    misses = c.curve(EVEN) - np.sin(60 * EVEN)
    assert np.abs(misses).max() < 5 and rms(c.curve(t) - np.sin(60 * t)) < 0.03
    assert np.mean(np.abs(misses) < 1.96 * c.standard_error(EVEN)) > 0.9


@pytest.mark.slow
def test_one_far_row_does_not_take_the_nodes():
    t = np.r_[10 * RANDOM[:-1], 9999]
    c = jaxfh.smooth(t, np.sin(t) + 0.02 * NOISE[:, 0])
    assert rms(c.curve(t) - np.sin(t)) < 0.01 and (c.curve.x < 10).sum() > 30


CYCLE = np.sin(400 * EVEN)
FAST = CYCLE + 0.1 * NOISE[:, 0]


@pytest.mark.slow
def test_nodes_grow_for_a_fast_cycle():
    c = jaxfh.smooth(EVEN, FAST)
    assert len(c.curve.x) > 100 and rms(c.curve(EVEN) - CYCLE) < 0.1 and c.correlation == 0


@pytest.mark.slow
def test_traced_nodes_cannot_grow_and_give_nan():
    kink = np.abs(EVEN - 0.37)
    traced = jax.jit(jax.vmap(lambda own: jaxfh.smooth(EVEN, own)))(np.stack([FAST, kink]))
    assert traced.converged.tolist() == [False, True] and np.isnan(traced.curve.y[0]).all()
    assert rms(jaxfh.interp(EVEN, traced.curve.x[1], traced.curve.y[1]) - kink) < 1e-3


@pytest.mark.slow
def test_a_fit_is_refused_when_the_nodes_run_out(monkeypatch):
    monkeypatch.setattr(placement, "_MOST", 100)
    with pytest.raises(ValueError, match=r"large part of the signal.*Pass x"):
        jaxfh.smooth(EVEN, FAST)


@pytest.mark.slow
def test_a_surface_levels_off_in_a_missing_corner():
    def height(a, b):
        hills = 80 * np.exp(-12 * (a - 0.35) ** 2 - 9 * (b - 0.5) ** 2)
        return 100 + hills + 4 * np.sin(17 * a + 5 * b) * np.cos(14 * b)

    a, b = np.random.default_rng(2).random((2, 800))
    is_known = (a < 0.6) | (b < 0.6)
    observed = np.where(is_known, height(a, b).round(), np.nan)
    c = jaxfh.smooth((a, b), observed, x=(14, 14), where=is_known)
    assert np.abs(c.curve((a, b)) - height(a, b)).max() < 20
    assert c.correlation == 0 and c.noise((a, b)).tolist() == [c.sigma] * 800


@pytest.mark.quick
@pytest.mark.parametrize(
    "t",
    [
        EVEN,
        np.logspace(-3, 3, 12),
        np.r_[RANDOM, 9999],
        np.repeat(np.arange(8.0), 30) + 1e-4 * NOISE[:240, 0],
        np.tile([0.0, 1, 5], 5000),
    ],
    ids=len,
)
def test_nodes_are_graded_gently_and_alike_in_numpy_and_jax(t):
    x = placement.spread_out(t, np.isfinite(t), 100, None, False)
    assert x[0] == t.min() and x[-1] == t.max()
    assert np.abs(np.diff(np.log(np.diff(x)))).max() < 0.4
    traced = jax.jit(placement.spread_out, static_argnums=(2, 3, 4))(t, t == t, 100, None, False)
    assert_allclose(traced, x, rtol=1e-10, atol=1e-13)


@pytest.mark.quick
def test_students_factor():
    left = np.array([1.5, 2, 5, 30, 1000])
    expected = student.ppf(0.975, left) / norm.ppf(0.975)
    assert_allclose(strength.student_factor(left), expected, rtol=0.035, atol=0)
    assert_allclose(strength.student_factor(left[2:]), expected[2:], rtol=2e-4, atol=0)
