"""Observations that are left out, and those that lie beyond the nodes."""

import functools

import exact
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh

X, T = np.linspace(0, 3, 9), 3 * np.abs(exact.noise(60))
SIGMA, OBSERVED = 0.2 + 0.1 * exact.noise(60, seed=1), np.sin(T) + 0.1 * exact.noise(60, seed=2)
KEPT = np.arange(60) % 3 > 0
OPTIONS = {"rational": {"d": 4}, "local": {"method": "local", "d": 4}}


def solution(rows, observed, sigma):
    rows = rows / sigma[:, None]
    return np.linalg.lstsq(rows, observed / sigma)[0], np.linalg.inv(rows.T @ rows)


def basis(t, options):
    return jaxfh.reference.interp(t, X, np.eye(9), **options)


@pytest.mark.parametrize("options", [*OPTIONS.values(), {"d": 3, "period": 3.5}])
@pytest.mark.sample("options0")
@pytest.mark.slow
def test_an_infinite_sigma_leaves_a_row_out(options):
    def both(t, observed, sigma):
        covariance = jaxfh.fit_covariance(X, t, sigma=sigma, **options)
        return jaxfh.fit(X, t, observed, sigma=sigma, **options).y, covariance

    masked = [np.where(KEPT, *pair) for pair in ((T, np.nan), (OBSERVED, np.nan), (SIGMA, np.inf))]
    masked[0][0], masked[1][3] = 1e300, np.inf
    y, covariance = solution(basis(T[KEPT], options), OBSERVED[KEPT], SIGMA[KEPT])

    @jax.jit
    @functools.partial(jax.grad, argnums=(0, 1, 2), has_aux=True)
    def gradient(*arrays):
        found = both(*arrays)
        return sum(a.sum() for a in found), found

    for got in both(*masked), gradient(*masked)[1]:
        assert_allclose(got[0], y, rtol=0, atol=1e-12)
        assert_allclose(got[1], covariance, rtol=0, atol=1e-12)

    got, spare = np.array(gradient(*masked)[0]), np.where(KEPT, SIGMA, 1e12)
    assert_array_equal(got[:, ~KEPT], 0)
    assert_allclose(got, gradient(T, OBSERVED, spare)[0], rtol=0, atol=1e-11)


def test_each_channel_leaves_out_its_own_rows():
    kept = np.c_[KEPT, KEPT[::-1]]
    observed, sigma = np.where(kept, OBSERVED[:, None], np.nan), np.where(kept, 1, np.inf)
    y = jaxfh.fit(X, T, observed, sigma=sigma, d=4).y
    for own, got in zip(kept.T, y.T, strict=True):
        expected = solution(basis(T[own], {"d": 4}), OBSERVED[own], np.ones(40))[0]
        assert_allclose(got, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("sigma", "observed", "message"),
    [
        (np.full(60, np.inf), OBSERVED, "inf throughout"),
        (np.where(np.arange(60) < 8, 1, np.inf), OBSERVED, "8 distinct values"),
        (np.where(abs(T - 1.5) > 0.8, 1, np.inf), OBSERVED, "no value beside"),
        (np.where(KEPT, 1, np.nan), OBSERVED, r"sigma\[0\] is nan"),
        (np.where(KEPT, 1, -np.inf), OBSERVED, r"sigma\[0\] is -inf"),
        (np.where(KEPT, 1, np.inf), OBSERVED * np.nan, r"observed\[1\] is nan"),
    ],
)
def test_the_rows_that_are_left_must_do(sigma, observed, message):
    with pytest.raises(ValueError, match=message):
        jaxfh.fit(X, T, observed, sigma=sigma, d=4)
    assert np.isnan(traced_fit(observed, sigma)).all()


@jax.jit
def traced_fit(observed, sigma):
    return jaxfh.fit(X, T, observed, sigma=sigma, d=4).y


@pytest.mark.parametrize("method", OPTIONS)
@pytest.mark.parametrize("extrapolate", ["linear", ("clamp", 0.0)])
@pytest.mark.slow
def test_a_fit_extrapolates_as_its_curve_does(method, extrapolate):
    options, t = OPTIONS[method] | {"extrapolate": extrapolate}, 1.5 * T - 0.7
    truth = jaxfh.Interpolator(X, np.eye(9), **options)
    rows = np.asarray(truth(t))
    observed = rows @ np.sin(X) + 0.01 * exact.noise(60)
    y, covariance = solution(rows, observed, SIGMA)
    r = jaxfh.fit(X, t, observed, sigma=SIGMA, **options)
    assert r.extrapolate == extrapolate
    assert_allclose(r(np.array([-2, 1.3, 7])), truth([-2, 1.3, 7]) @ y, rtol=0, atol=1e-11)
    got = jaxfh.fit_covariance(X, t, sigma=SIGMA, **options)
    assert_allclose(got, covariance, rtol=0, atol=1e-12)

    step = exact.noise(60, seed=3)
    fitted = functools.partial(jaxfh.fit, X, observed=observed, sigma=SIGMA, **options)
    tangent = jax.jit(lambda t: jax.jvp(lambda t: fitted(t).y, (t,), (step,)))(t)
    above, below = (solution(truth(t + h * step), observed, SIGMA)[0] for h in (1e-6, -1e-6))
    assert_allclose(tangent[1], (above - below) / 2e-6, rtol=0, atol=1e-7)


def test_no_observation_may_lie_where_the_curve_is_nan():
    fit = functools.partial(jaxfh.fit, X + 0.7, observed=OBSERVED, d=4, extrapolate=False)
    inside, outside = (np.float32(np.r_[0.7, last, T[2:] + 0.7]) for last in (3.7, 3.71))
    assert np.isnan(fit(inside)([1, 4])).tolist() == [False, True]
    with pytest.raises(ValueError, match="t lies beyond the nodes"):
        fit(outside)
    assert np.isnan(jax.jit(fit)(outside).y).all()
    with pytest.raises(ValueError, match="no meaning with a period"):
        fit(inside, period=9)


@pytest.mark.parametrize("options", [*OPTIONS.values(), {"d": 4, "extrapolate": "linear"}])
def test_observations_far_beyond_the_nodes_warn(options):
    t = 1.5 * T
    with pytest.warns(jaxfh.ConditioningWarning, match="t lies beyond the nodes") as caught:
        jaxfh.fit(X, t, np.sin(3 * t), **options)
    assert [w.filename for w in caught] == [__file__]
    jaxfh.fit(X, t, np.sin(3 * t), sigma=np.where(t > 3.3, np.inf, 1), **options)


@pytest.mark.slow
def test_an_error_says_that_t_lies_beyond_the_nodes():
    x, t = np.linspace(0, 10, 101), np.linspace(0, 15, 600)
    with pytest.raises(ValueError, match=r"singular.*t lies beyond the nodes"):
        jaxfh.fit(x, t, np.sin(t), extrapolate="rational")
    with pytest.raises(ValueError, match=r"no value beside.*t lies beyond the nodes"):
        jaxfh.fit_covariance(x, t + 5, sigma=1)
    with pytest.warns(jaxfh.ConditioningWarning, match="t lies beyond the nodes"):
        jaxfh.fit_covariance(X, 1.5 * T, sigma=1, d=4)
