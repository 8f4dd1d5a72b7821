"""`smooth` under noise that varies, that is correlated, and that has outliers."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import jaxfh

RANDOM = np.random.default_rng(0)
T = np.r_[0, 1, RANDOM.random(298)]  # in no order
RANK = np.argsort(np.argsort(T))
NOISE = RANDOM.normal(size=(300, 24))
WAVE = np.sin(7 * T)


def rms(a):
    return np.sqrt(np.mean(np.square(a)))


def correlated(noise, rho):
    """An autoregression of variance 1 along the first axis."""
    fresh = np.sqrt(1 - rho**2) * noise
    fresh[0] = noise[0]
    return lfilter([1], [1, -rho], fresh, axis=0)


def covered(c):
    return np.abs(c.curve(T) - WAVE[:, None]) < 1.96 * c.standard_error(T)


def test_even_independent_noise_is_left_alone():
    c = jaxfh.smooth(T, WAVE[:, None] + 0.1 * NOISE)
    assert_array_equal(c.correlation, np.zeros(24))
    assert_array_equal(c.noise([-1, 0.3, 1]), [c.sigma] * 3)


def test_noise_that_grows():
    sizes = 0.03 * 10**T
    c = jaxfh.smooth(T, WAVE[:, None] + sizes[:, None] * NOISE)
    at = np.array([0.1, 0.5, 0.9])
    assert_allclose(c.noise(at).mean(1), 0.03 * 10**at, rtol=0.15, atol=0)
    assert_allclose(np.sqrt((c.noise(T) ** 2).mean(0)), c.sigma, rtol=1e-12, atol=0)
    assert covered(c)[T > 0.8].mean() > 0.85 and 0.88 < covered(c).mean() < 0.98
    assert_array_equal(pickle.loads(pickle.dumps(c)).noise(at), c.noise(at))
    assert b"jaxfh._" not in pickle.dumps(c)


@pytest.mark.parametrize("rho", [0.8, -0.5])
def test_noise_that_is_correlated(rho):
    c = jaxfh.smooth(T, WAVE[:, None] + 0.2 * correlated(NOISE, rho)[RANK])
    assert_allclose(np.median(c.correlation), rho, rtol=0, atol=0.04)
    assert_allclose(np.median(c.sigma), 0.2, rtol=0.1, atol=0)
    assert 0.87 < covered(c).mean() < 0.99


@pytest.mark.slow
def test_kinks_and_cycles_are_no_noise():
    signals = [
        np.abs(T - 0.37),
        np.sin(130 * T),
        np.sin(60 * T**2),
        1.0 * (T > 0.5),
    ]
    levels = [[0, 1e-3, 0.01], [0.003, 0.1, 1], [0.003, 0.03, 0.3], [0.03, 0.05, 0.1]]
    pairs = [(f, level) for f, own in zip(signals, levels, strict=True) for level in own] * 2
    truth, level = (np.transpose(a) for a in zip(*pairs, strict=True))
    c = jaxfh.smooth(T, truth + level * NOISE, x=100)
    assert_array_equal(c.correlation, np.zeros(24))
    assert_array_equal(c.noise(T), np.broadcast_to(c.sigma, (300, 24)))


@pytest.mark.slow
def test_a_line_under_both_kinds_is_generalised_least_squares_with_its_gradient():
    observed = 2 * T + (0.05 + 0.4 * T) * correlated(NOISE[:, 0], 0.7)[RANK]

    def fitted(observed):
        c = jaxfh.smooth(T, observed, x=[0, 1])
        return c.curve.y, c

    jacobian, c = jax.jit(jax.jacrev(fitted, has_aux=True))(observed)
    sizes = np.asarray(c.noise(T))
    assert c.correlation > 0.5 and sizes.max() > 3 * sizes.min()
    covariance = toeplitz(float(c.correlation) ** np.arange(300))[RANK][:, RANK]
    rows = np.c_[1 - T, T]
    weighted = np.linalg.solve(covariance * np.outer(sizes, sizes), rows)
    expected = np.linalg.solve(rows.T @ weighted, weighted.T)
    assert_allclose(jacobian, expected, rtol=0, atol=1e-12)
    assert_allclose(c.curve.y, expected @ observed, rtol=0, atol=1e-11)
    assert_allclose(c.covariance, np.linalg.inv(rows.T @ weighted), rtol=0.08, atol=0)


@pytest.mark.slow
def test_very_many_shuffled_rows_with_a_period_in_float32():
    rng = np.random.default_rng(1)
    t, order = np.linspace(0, 3, 30_000), rng.permutation(30_000)
    sizes = 0.2 * np.exp(np.sin(2 * np.pi * t))
    observed = np.cos(2 * np.pi * t) + sizes * correlated(rng.normal(size=t.size), 0.7)
    c = jaxfh.smooth(np.float32(t[order]), np.float32(observed[order]), x=16, period=1.0)
    assert c.noise(0.25).dtype == np.float32
    assert_allclose(c.correlation, 0.7, rtol=0, atol=0.05)
    assert_allclose(c.noise([0.25, 7.75]), 0.2 * np.exp([1, -1]), rtol=0.25, atol=0)
    errors = (c.curve(t[:10_000:100]) - np.cos(2 * np.pi * t[:10_000:100])) / c.standard_error(
        t[:10_000:100]
    )
    assert 0.4 < rms(errors) < 1.6


@pytest.mark.slow
def test_a_mask_leaves_rows_out_and_the_noise_is_still_estimated():
    observed = WAVE[:, None] + (0.03 * 10**T)[:, None] * NOISE
    kept = np.arange(300) % 30 != 7
    expected = jaxfh.smooth(T[kept], observed[kept])
    masked = np.where(kept, T, np.nan), np.where(kept[:, None], observed, np.nan)
    c = jaxfh.smooth(*masked, where=kept)
    assert_allclose(c.curve.y, expected.curve.y, rtol=0, atol=1e-7)  # a millionth of the noise
    assert_allclose(c.noise(T), expected.noise(T), rtol=1e-6, atol=0)
    assert_array_equal(c.weights[:, 0], kept)

    def of_channels(where):
        c = jaxfh.smooth(T[:20], np.where(own, observed[:20, :2], np.nan), x=2, where=where)
        return c.curve(0.5), c.sigma

    own = NOISE[:20, 2:4] > -0.5
    for i, (value, sigma) in enumerate(np.transpose(jax.jit(of_channels)(own))):
        t, y = T[:20][own[:, i]], observed[:20, i][own[:, i]]
        line, (squares,), *_ = np.polyfit(t, y, 1, full=True)
        expected = np.polyval(line, 0.5), np.sqrt(squares / (len(t) - 2))
        assert_allclose([value, sigma], expected, rtol=0, atol=1e-11)


@pytest.mark.slow
def test_a_robust_scale_does_not_collapse():
    peak = 5 * np.exp(-(((T - 0.5) / 0.05) ** 2))
    c = jaxfh.smooth(T, np.round(peak + 0.3 * NOISE[:, 0]), robust=True)
    assert 0.25 < c.sigma < 0.4 and abs(c.curve(0.5) - 5) < 0.5

    rise = 10 * np.maximum(T - 0.7, 0) ** 2
    c = jaxfh.smooth(T, rise + 0.01 * NOISE[:, 0] * (rise > 0), robust=True)
    assert (c.weights > 0.1).mean() > 0.95 and np.abs(c.curve(T) - rise).max() < 0.015

    steep = np.exp(-T / 0.02) + 0.2 * T
    c = jaxfh.smooth(T, steep + 2e-4 * NOISE[:, 0] * (1 + 30 * np.exp(-T / 0.05)), robust=True)
    assert np.abs(c.curve(T) - steep).max() < 0.015


@pytest.mark.parametrize(
    ("rows", "sentinel"),
    [(RANK == 0, 1e20), (RANK == 100, 9.97e36), (RANK == 299, -1e300), (RANK // 20 == 5, -9999)],
)
@pytest.mark.slow
def test_a_rejected_sentinel_has_no_effect(rows, sentinel):
    observed = WAVE + 0.1 * NOISE[:, 0]
    c = jaxfh.smooth(T, np.where(rows, sentinel, observed), robust=True)
    assert (c.weights[rows] == 0).all() and rms(c.curve(T) - WAVE) < 0.03
    assert_allclose(c.sigma, 0.1, rtol=0.1, atol=0)


@pytest.mark.slow
def test_traced_in_float32_under_strict_promotion():
    t, sizes = np.float32(T[:100]), 0.03 * 10 ** T[:100, None]
    observed = np.float32(WAVE[:100, None] + sizes * NOISE[:100, :2])

    @jax.jit
    def noise(t, observed, where):
        return jaxfh.smooth(t, observed, where=where).noise(np.float32([[0.1, 0.9]]))

    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        got = noise(t, observed, t > 0.01)
    assert got.dtype == np.float32
    assert_allclose(got, 0.03 * 10 ** np.array([[[0.1] * 2, [0.9] * 2]]), rtol=0.6, atol=0)
