"""`smooth` beside a plain penalised fit, and beside the truth of simulated data."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.stats import norm
from scipy.stats import t as student

import jaxfh

RANDOM = np.random.default_rng(0)
T, FINE = np.r_[0, 1, RANDOM.random(118)], np.linspace(0, 1, 1001)
NOISE = RANDOM.normal(size=(120, 40))
X = np.linspace(0, 1, 25)
ROWS = jaxfh.reference.interp(T, X, np.eye(25), method="local")


def rms(a):
    return np.sqrt(np.mean(np.square(a)))


def wave(t):
    return np.sin(7 * t)


def noisy(f, level=0.1):
    """Forty draws, as channels."""
    return f(T)[:, None] + level * NOISE


def plain_fit(observed, order, strength):
    """The values, their covariance and freedom, and the REML score, by the normal equations."""
    rows, steps = ROWS, np.diff(np.eye(25), order, 0)
    normal = rows.T @ rows + strength * steps.T @ steps
    y = np.linalg.solve(normal, rows.T @ observed)
    squares, freedom = (
        np.sum((observed - rows @ y) ** 2),
        np.trace(np.linalg.solve(normal, rows.T @ rows)),
    )
    score = (120 - order) * np.log(squares + strength * np.sum((steps @ y) ** 2))
    score += np.linalg.slogdet(normal)[1] - (25 - order) * np.log(strength)
    widening = student.ppf(0.975, 120 - freedom) / norm.ppf(0.975)
    return y, widening**2 * squares / (120 - freedom) * np.linalg.inv(normal), freedom, score


def test_it_is_the_penalised_fit_of_least_reml_score():
    observed = noisy(wave)
    c, best = jaxfh.smooth(T, observed, x=X), []
    for order in range(2, 7):
        fits = (plain_fit(observed[:, 0], order, 10**a) for a in np.arange(-2, 6, 0.01))
        best.append(min(fits, key=lambda fit: fit[-1]))
    y, covariance, freedom, _ = min(best, key=lambda fit: np.abs(fit[0] - c.curve.y[:, 0]).max())
    assert_allclose(c.curve.y[:, 0], y, rtol=0, atol=2e-4)
    assert_allclose(c.covariance[0], covariance, rtol=0, atol=0.005 * covariance.max())
    assert_allclose(c.degrees_of_freedom[0], freedom, rtol=0, atol=0.01)


@pytest.mark.slow
def test_bands_and_noise_levels_are_honest(monkeypatch):
    monkeypatch.setattr("jaxfh._calibration.result._MOST", 500)  # so that errors come in parts
    c = jaxfh.smooth(T, noisy(wave), x=X)
    misses, errors = c.curve(T) - wave(T)[:, None], c.standard_error(T)
    assert 0.92 < np.mean(np.abs(misses) < 1.96 * errors) < 0.98 and rms(misses) < 0.028
    assert_allclose(c.sigma.mean(), 0.1, rtol=0.03, atol=0)
    assert c.converged.all() and (c.weights == 1).all() and c.parameters is None
    rows = jaxfh.basis(0.3, X, method="local", nu=1)
    expected = np.sqrt(rows @ c.covariance @ rows)
    assert_allclose(c.standard_error(0.3, 1), expected, rtol=1e-10, atol=0)
    assert_allclose(c.error_of(lambda r: {"a": r(0.3, 1)})["a"], expected, rtol=1e-10, atol=0)
    drawn = jax.vmap(lambda r: r(0.3, 1))(c.sample(jax.random.key(0), 2000))
    assert_allclose(drawn.std(0), expected, rtol=0.07, atol=0)
    assert_array_equal(pickle.loads(pickle.dumps(c)).covariance, c.covariance)


def test_each_channel_has_its_own_smoothing_in_any_unit():
    observed = noisy(wave)
    exact = [
        0 * T + 3.3,
        2 * T + 1,
        np.exp(T),
        1e-200 * observed[:, 0],
        1e200 * observed[:, 0],
        observed[:, 0] + 1e6,
    ]
    observed[:, 1:7], observed[:, 7] = np.transpose(exact), T + 0.1 * NOISE[:, 7]
    c = jaxfh.smooth(T, observed, x=X)
    y = np.asarray(c.curve.y)
    assert_array_equal(y[:, 1], 3.3)
    assert_allclose(y[:, 2:4], np.c_[2 * X + 1, np.exp(X)], rtol=0, atol=1e-11)
    assert_allclose(
        [1e200 * y[:, 4], 1e-200 * y[:, 5], y[:, 6] - 1e6], [y[:, 0]] * 3, rtol=0, atol=1e-8
    )
    assert c.degrees_of_freedom[7] < 4 < c.degrees_of_freedom[0]
    moved = jaxfh.smooth(1e-9 * T[::-1], observed[::-1], x=1e-9 * X)
    assert_allclose(moved.curve.y[:, 0], y[:, 0], rtol=0, atol=1e-8)


@pytest.mark.parametrize("t", [np.linspace(0, 1, 16), np.linspace(0, 1, 100), T[:24]], ids=len)
@pytest.mark.slow
def test_noise_is_not_taken_for_detail_where_there_is_a_node_for_each_row(t):
    c = jaxfh.smooth(t, np.c_[np.exp(t), np.sin(3 * t)[:, None] + 0.1 * NOISE[: len(t)]])
    assert_allclose(np.median(c.sigma[1:]), 0.1, rtol=0.15, atol=0)
    assert c.degrees_of_freedom[1:].max() < 10
    assert_allclose(c.curve(t)[:, 0], np.exp(t), rtol=0, atol=1e-11)


@pytest.mark.slow
def test_many_rows_keep_their_digits_even_if_most_are_tied():
    t = RANDOM.random(5000)
    for own in t, np.round(20 * t) / 20:
        r = jaxfh.smooth(own, np.exp(own), x=X).curve
        assert_allclose(r(own), np.exp(own), rtol=0, atol=1e-11)


@pytest.mark.slow
def test_fewer_rows_need_no_new_program(caplog):
    observed = noisy(wave)[:, 0]
    first = jaxfh.smooth(T, observed)
    with jax.log_compiles():
        second = jaxfh.smooth(T[:-3], observed[:-3])
    assert "ompil" not in caplog.text and second.weights.shape == (117,)
    assert rms(first.curve(T) - wave(T)) < 0.04 and len(first.curve.x) == 100
    assert repr(first).startswith("Calibration(curve=Interpolator(float64[100]), sigma=0.")
    with pytest.raises(ValueError, match="do not determine"):
        jaxfh.smooth(0 * T + 0.5, observed)


@pytest.mark.slow
def test_traced_in_a_batch_with_known_sigma_and_rows_left_out():
    sigma = np.where(np.arange(120) % 7 == 3, np.inf, 0.05 + 0.1 * T)
    observed = np.where(sigma < np.inf, wave(T) + 0.1 * NOISE[:, 0], np.nan)

    def loss(t, observed, sigma):
        c = jaxfh.smooth(t, observed, x=12, sigma=sigma, degrees_of_freedom=7, method="linear")
        return c.curve(0.4), c

    ts, step = np.stack([T, T, T, 0 * T]), 1e-3 * NOISE[:, 1]
    batch = np.stack([observed, observed + step, observed - step, observed])
    (values, c), gradients = jax.jit(
        jax.vmap(jax.value_and_grad(loss, 1, has_aux=True), (0, 0, None))
    )(ts, batch, sigma)
    assert_allclose(gradients[0] @ step, (values[1] - values[2]) / 2, rtol=1e-7, atol=0)
    assert_allclose(c.degrees_of_freedom, [7, 7, 7, np.nan], rtol=0, atol=1e-4)
    assert_array_equal([c.weights[0] == 0, gradients[0] == 0], [sigma == np.inf] * 2)
    assert np.isnan(values[3]) and c.converged.tolist() == [True, True, True, False]
    with pytest.raises(ValueError, match="is a batch"):
        c.standard_error(0.5)


def test_outliers_are_discounted():
    observed, wrong = noisy(wave), RANDOM.random((120, 40)) < 0.05
    clean = rms(jaxfh.smooth(T, observed, x=X).curve(T) - wave(T)[:, None])
    c = jaxfh.smooth(T, observed + wrong * RANDOM.uniform(1, 9, wrong.shape), x=X, robust=True)
    assert rms(c.curve(T) - wave(T)[:, None]) < 1.3 * clean
    assert c.weights[wrong].mean() < 0.02 and c.weights[~wrong].mean() > 0.85
    assert_allclose(c.sigma.mean(), 0.1, rtol=0.05, atol=0)


@pytest.mark.slow
def test_good_rows_at_an_end_are_not_taken_for_outliers():
    def chirp(t):
        return np.sin(12 * t**3)

    observed = noisy(chirp, 0.02) + 5 * (np.arange(120)[:, None] % 20 == np.arange(2, 42) % 20)
    observed[T > 0.97] = noisy(chirp, 0.02)[T > 0.97]
    c = jaxfh.smooth(T, observed, x=X, robust=True)
    assert rms(c.curve(T) - chirp(T)[:, None]) < 0.012


@pytest.mark.slow
def test_shapes_and_bounds_hold_everywhere():
    def ramp(t):
        return np.maximum(t - 0.4, 0) ** 2 * 3

    observed = noisy(ramp)
    observed[:, :3] = np.c_[-T, 0 * T, 1 + T]
    r = jaxfh.smooth(T, observed, x=X, shape=("increasing", "convex"), bounds=(0, 1.5)).curve
    assert (
        min(r(FINE).min(), r(FINE, 1).min(), r(FINE, 2).min() / 100, 1.5 - r(FINE).max()) > -1e-11
    )
    assert_allclose(r(FINE)[:, :2], 0, rtol=0, atol=1e-6)
    free = jaxfh.smooth(T, observed, x=X).curve
    ours, its = (rms((f(T) - ramp(T)[:, None])[:, 3:]) for f in (r, free))
    assert ours < 0.9 * its


@pytest.mark.slow
def test_float32_on_a_circle_by_the_papers_method():
    t, observed = np.float32(9 * T), np.float32(np.sin(18 * np.pi * T) + 0.05 * NOISE[:, 0])
    with jax.enable_x64(False):
        c = jaxfh.smooth(t, observed, x=16, method="rational", period=1.0)
        got = c.curve(np.float32(FINE))
    assert got.dtype == c.sigma.dtype == np.float32
    assert rms(got - np.sin(2 * np.pi * FINE)) < 0.015


@pytest.mark.slow
def test_a_surface_has_its_own_smoothing_on_each_axis():
    a, b, noise = *RANDOM.random((2, 600)), 0.1 * RANDOM.normal(size=600)
    c = jaxfh.smooth((a, b), wave(a) + b + noise, x=(10, np.linspace(0, 1, 8)))
    misses = c.curve((a, b)) - wave(a) - b
    assert c.curve.values.shape == (10, 8) and rms(misses) < 0.025 and c.degrees_of_freedom < 30
    assert np.mean(np.abs(misses) < 1.96 * c.standard_error((a, b))) > 0.85


def test_a_surface_is_the_penalised_fit_of_least_reml_score():
    rng, x, unit = np.random.default_rng(2), np.linspace(0, 1, 8), np.eye(8)
    a, b, noise = *rng.random((2, 200)), 0.1 * rng.normal(size=200)
    observed = np.sin(5 * a) * np.cos(3 * b) + noise
    first, second = (jaxfh.reference.interp(t, x, unit, method="local") for t in (a, b))
    rows, best = (first[:, :, None] * second[:, None]).reshape(200, 64), []

    gauss = (x[:-1, None] + (0.5 + np.array([-0.5, 0.5]) / 3**0.5) / 7).ravel()
    derivatives = {q: jaxfh.basis(gauss, x, method="local", nu=q) / 7**q for q in (2, 3, 4)}

    def fitted(decades, order):
        steps = np.vstack([np.diff(unit, order, 0), derivatives[order] / 2**0.5])
        both = np.kron(steps.T @ steps, unit), np.kron(unit, steps.T @ steps)
        penalty = np.tensordot(10**decades, both, 1)
        y = np.linalg.solve(normal := rows.T @ rows + penalty, rows.T @ observed)
        score = (200 - order**2) * np.log(np.sum((observed - rows @ y) ** 2) + y @ penalty @ y)
        prior = np.log(np.linalg.eigvalsh(penalty)[order**2 :]).sum()
        return score + np.linalg.slogdet(normal)[1] - prior, y

    for order in 2, 3, 4:
        found = minimize(lambda *a: fitted(*a)[0], [0, 0], order, method="Nelder-Mead")
        best.append(fitted(found.x, order)[1])
    got = jaxfh.smooth((a, b), observed, x=(x, x)).curve.values.ravel()
    assert_allclose(got, min(best, key=lambda y: np.abs(y - got).max()), rtol=0, atol=5e-4)


@pytest.mark.slow
def test_rounding_does_not_share_the_freedom_between_two_straight_axes():
    for seed in range(1, 6):
        rng, found = np.random.default_rng(seed), []
        a, b = rng.random((2, 200))
        observed = a + b + 0.05 * rng.normal(size=200)
        for unit in 1, 1.37, 0.77:
            t, observed = (unit * (a := a[::-1]), (b := b[::-1]) / unit), observed[::-1]
            found.append(jaxfh.smooth(t, observed, x=(8, 8), degrees_of_freedom=20).curve.values)
        assert_allclose(found[1:], found[:1] * 2, rtol=0, atol=1e-4)


@pytest.mark.slow
def test_a_robust_surface_and_its_gradients():
    """Scaling the observations scales the fit and the noise, so Euler's relation holds."""
    rng = np.random.default_rng(1)
    a, b, noise = *rng.random((2, 300)), 0.1 * rng.normal(size=300)
    observed = np.sin(3 * a) * b + noise + 5 * (wrong := np.arange(300) % 30 == 0)

    def found(observed):
        c = jaxfh.smooth((a, b), observed, x=(6, np.linspace(1, 0, 5)), robust=True)
        return (c.curve([0.5, 0.8]), c.sigma), c

    gradients, c = jax.jit(jax.jacrev(found, has_aux=True))(observed)
    results = c.curve([0.5, 0.8]), c.sigma
    assert_allclose(results, [0.8 * np.sin(1.5), 0.1], rtol=0.1, atol=0)
    assert_allclose(np.array(gradients) @ observed, results, rtol=1e-9, atol=0)
    assert_array_equal(np.array([c.weights, *gradients])[:, wrong], 0)


@pytest.mark.slow
def test_outliers_among_many_rows(monkeypatch):
    monkeypatch.setattr("jaxfh._calibration.outliers._FOR_A_MEDIAN", 2000)
    rng = np.random.default_rng(1)
    t, wrong = rng.random(5000), rng.random(5000) < 0.05
    c = jaxfh.smooth(t, wave(t) + 0.1 * rng.normal(size=5000) + 3 * wrong, x=X, robust=True)
    assert rms(c.curve(t) - wave(t)) < 0.007 and c.weights[wrong].max() == 0


def test_rows_that_cannot_give_the_curve_are_reported():
    observed = noisy(wave)
    with pytest.raises(ValueError, match="do not determine the curve"):
        jaxfh.smooth(0 * T + 0.5, observed, x=X)
    with pytest.warns(jaxfh.ConditioningWarning, match="beyond the nodes"):
        jaxfh.smooth(2 * T, observed, x=X)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": T[1:]}, "observed has shape"),
        ({"observed": 1j * T}, "observed is complex"),
        ({"observed": T * np.nan}, r"observed\[0\] is nan"),
        ({"t": (T, T[1:])}, "tuple of coordinates"),
        ({"x": 1}, "too few nodes"),
        ({"x": 2.5}, "x must be an integer"),
        ({"method": "adaptive"}, "not linear in y"),
        ({"robust": "yes"}, "robust = 'yes'"),
        ({"shape": "rising"}, "'rising' is not known"),
        ({"shape": ("convex", "concave")}, "contradicts"),
        ({"shape": "convex", "period": 2}, "periodic curve constant"),
        ({"shape": "convex", "method": "rational", "x": 9}, "for piecewise curves"),
        ({"bounds": (0, None), "t": (T, T)}, "not for a grid"),
        ({"bounds": (1, 0)}, "no range"),
        ({"bounds": 1}, "no pair"),
        ({"degrees_of_freedom": 0}, "at least 1"),
        ({"degrees_of_freedom": [3, 4]}, "Pass one number"),
        ({"sigma": -1}, "must be positive"),
        ({"where": np.ones(120)}, "must be a boolean mask"),
        ({"where": T[1:] > 0}, "where has shape"),
        ({"where": T < 0}, "False throughout"),
        ({"x": X / 2, "extrapolate": False}, "beyond the nodes"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxfh.smooth(**{"t": T, "observed": T, **change})


@pytest.mark.slow
def test_every_sample_keeps_to_the_shape_and_the_bounds():
    observed = noisy(lambda t: np.clip(3 * t - 1, 0, 1))[:, :2]
    c = jaxfh.smooth(T, observed, x=X, shape="increasing", bounds=(0, 1))
    drawn = pickle.loads(pickle.dumps(c)).sample(jax.random.key(0), 30)
    values = np.asarray(jax.vmap(lambda r: r(FINE))(drawn))
    assert min(values.min(), 1 - values.max(), np.diff(values, axis=1).min()) > -1e-11
    assert_allclose(values[:, 500].std(0), c.standard_error(0.5), rtol=0.5, atol=0)


@pytest.mark.slow
def test_the_gradient_of_a_lines_standard_error_is_that_of_least_squares():
    t, sigma = T[:20], 0.1 + 0.1 * T[20:40]

    def of_smooth(t, sigma):
        return jaxfh.smooth(t, NOISE[:20, 0], x=[0, 1], sigma=sigma).standard_error(0.3)

    def exactly(t, sigma):
        rows, at = jax.numpy.stack([1 - t, t], 1) / sigma[:, None], np.array([0.7, 0.3])
        return (at @ jax.numpy.linalg.solve(rows.T @ rows, at)) ** 0.5

    got, expected = (jax.jit(jax.grad(f, (0, 1)))(t, sigma) for f in (of_smooth, exactly))
    assert_allclose(got, expected, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_very_uneven_sigma_is_right_or_refused():
    def fitted(least):
        sigma = np.where(T < 0.5, least, 0.1)
        return jaxfh.smooth(T, wave(T) + sigma * NOISE[:, 0], sigma=sigma)

    c = fitted(1e-7)
    misses = c.curve(T) - wave(T)
    assert rms(misses) < 0.03 and np.mean(np.abs(misses) < 2 * c.standard_error(T)) > 0.8
    with pytest.raises(ValueError, match="sigma spans more than seven decades"):
        fitted(1e-12)
    with pytest.raises(ValueError, match="sigma was given for each row"):
        c.noise(0.5)


def test_a_bound_that_holds_the_fit_holds_its_gradient():
    """The line would start below 0, so it is the least-squares one through the origin."""
    t, observed = T[:20], T[:20] - 0.2 + 0.01 * NOISE[:20, 0]

    def ends(observed):
        return jaxfh.smooth(t, observed, x=[0, 1], sigma=0.01, bounds=(0, None)).curve.y

    _, got = jax.jit(lambda step: jax.jvp(ends, [observed], [step]))(NOISE[:20, 1])
    assert_allclose(got, [0, t @ NOISE[:20, 1] / (t @ t)], rtol=0, atol=1e-6)
