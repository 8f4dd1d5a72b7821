"""Least squares against NumPy, its derivatives, and its error bands by simulation."""

import re

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfh

X = np.linspace(0, 3, 13)
T = 3 * np.abs(exact.noise(150))
SIGMA = 0.2 + 0.1 * exact.noise(150, seed=1)
OBSERVED = np.sin(T) + SIGMA * exact.noise(150, seed=2)


def lstsq(x, t, observed, sigma, smoothing=0.0):
    rows = jaxfh.reference.interp(t, x, np.eye(len(x)), d=12, e=4) / sigma[:, None]
    penalty = np.sqrt(smoothing) * np.diff(np.eye(len(x)), 2, axis=0)
    right = np.r_[observed / sigma, np.zeros(len(penalty))]
    return np.linalg.lstsq(np.r_[rows, penalty], right)[0]


@pytest.mark.parametrize("smoothing", [0.0, 30.0])
@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_matches_lstsq_in_any_unit_and_order(smoothing, unit):
    order = np.random.default_rng(0).permutation(13)
    r = jaxfh.fit(unit * X[order], unit * T, OBSERVED, sigma=SIGMA, smoothing=smoothing)
    expected = lstsq(X, T, OBSERVED, SIGMA, smoothing)
    assert_allclose(r.y, expected[order], atol=1e-11, rtol=0)
    assert_allclose(r(unit * X), expected, atol=1e-11, rtol=0)


@pytest.mark.quick
def test_smoothing_spares_a_line_on_uneven_nodes():
    r = jaxfh.fit(exact.nodes("jittered", 12), [0.5, 1], [2, 3], smoothing=1.0)
    assert_allclose(r.y, 1 + 2 * r.x, rtol=0, atol=1e-10)


def test_complex_channels_with_their_own_sigma():
    observed = np.stack([OBSERVED + 1j * T, 1j * OBSERVED], 1)
    sigma = np.stack([SIGMA, SIGMA[::-1]], 1)
    shape = 10, 15
    r = jaxfh.fit(X, T.reshape(shape), observed.reshape(*shape, 2), sigma=sigma.reshape(*shape, 2))
    for c in range(2):
        assert_allclose(r.y[:, c], lstsq(X, T, observed[:, c], sigma[:, c]), rtol=0, atol=1e-11)


@pytest.mark.slow
def test_sorted_observations_in_several_tiles():
    t = np.linspace(0, 3, 10_007)
    observed = exact.noise(len(t))
    assert_allclose(
        jaxfh.fit(X, t, observed).y, lstsq(X, t, observed, 1 + 0 * t), rtol=0, atol=1e-12
    )


@pytest.mark.parametrize("options", [{"method": "local"}, {"d": 5, "period": 3.5}])
@pytest.mark.sample("options0")
def test_many_observations_go_through_moments_unless_that_loses_digits(options):
    t, sigma = 3.1 * np.abs(exact.noise(5000)) - 0.05, np.exp(exact.noise(5000, seed=1))
    for own, noise in (t, 1), (np.where(t < 2.25, t, 2.6 + 1e-4 * t), 0):
        rows = jaxfh.reference.interp(own, X, np.eye(13), **options) / sigma[:, None]
        observed = np.sin(own) + noise * exact.noise(5000, seed=2)
        expected = np.linalg.lstsq(rows, observed / sigma)[0]
        got = jaxfh.fit(X, own, observed, sigma=sigma, **options).y
        assert_allclose(got, expected, rtol=0, atol=100 * exact.EPS * np.linalg.cond(rows))


def test_as_accurate_as_qr_when_ill_conditioned():
    t = np.r_[X[:-1], X[-2] + 1e-8]
    y, matrix = exact.noise(13), np.asarray(jaxfh.basis(t, X))
    condition = np.linalg.cond(matrix)
    assert condition > 1e8
    assert_allclose(jaxfh.fit(X, t, matrix @ y).y, y, rtol=0, atol=10 * exact.EPS * condition)


def test_derivatives_match_differences_of_lstsq():
    arguments = T, OBSERVED, SIGMA, 2.0
    weights = exact.noise(13)

    def loss(t, observed, sigma, smoothing):
        return jaxfh.fit(X, t, observed, sigma=sigma, smoothing=smoothing).y @ weights

    def moved(i, step):
        changed = [a + step * directions[i] if k == i else a for k, a in enumerate(arguments)]
        return lstsq(X, *changed) @ weights

    directions = [exact.noise(*np.shape(a), seed=5) for a in arguments]
    gradients = jax.jit(jax.grad(loss, (0, 1, 2, 3)))(*arguments)
    for i, gradient in enumerate(gradients):
        expected = (moved(i, 1e-6) - moved(i, -1e-6)) / 2e-6
        assert_allclose(np.sum(gradient * directions[i]), expected, rtol=1e-5, atol=0)
    curvature = jax.jit(jax.hessian(loss, 3))(*arguments) * directions[3] ** 2
    assert_allclose(
        curvature, (moved(3, 0.01) - 2 * moved(3, 0) + moved(3, -0.01)) / 1e-4, rtol=1e-4, atol=0
    )


UNDETERMINED = [
    (np.tile(np.linspace(0, 3, 10), 15), "too few"),
    (np.where(abs(T - 1.5) < 0.6, T / 10, T), "stretch"),
    (np.round(T * 2) / 2 + 1e-15 * np.arange(150) * (T < 0.2), "singular"),
]


@pytest.mark.parametrize(("t", "message"), UNDETERMINED)
def test_undetermined(t, message):
    with pytest.raises(ValueError, match=f"do not determine y.*{message}.*smoothing"):
        jaxfh.fit(X, t, OBSERVED)
    assert np.isnan(jax.jit(jaxfh.fit)(X, t, OBSERVED).y).all()
    assert_allclose(jaxfh.fit(X, t, t, smoothing=0.1).y, X, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": OBSERVED[1:]}, "observed has shape"),
        ({"observed": OBSERVED * np.inf}, r"observed\[0\]"),
        ({"t": T * np.nan}, r"t\[0\] is nan"),
        ({"t": [], "observed": []}, "t is empty"),
        ({"sigma": SIGMA[1:]}, "sigma has shape"),
        ({"sigma": 0}, "sigma is 0.0"),
        ({"smoothing": -1}, "smoothing is -1"),
        ({"smoothing": [1, 2]}, "smoothing has shape"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        jaxfh.fit(**{"x": X, "t": T, "observed": OBSERVED, **change})


def test_traced_bad_input_gives_nan():
    fit = jax.jit(lambda o, s, p: jaxfh.fit(X, T, o, sigma=s, smoothing=p).y)
    observed = jnp.stack([OBSERVED, OBSERVED], 1)
    assert np.isnan(fit(observed, -1.0, 0.0)).all()
    assert np.isnan(fit(observed, 1.0, -1.0)).all()
    spoilt = fit(observed.at[3, 0].set(jnp.nan), 1.0, 0.0)
    assert np.isnan(spoilt[:, 0]).all()
    assert_allclose(spoilt[:, 1], lstsq(X, T, OBSERVED, 1 + 0 * T), rtol=0, atol=1e-11)


@pytest.mark.slow
def test_covariance_and_the_coverage_of_its_band():
    x = X[::-1]
    rows = jaxfh.reference.interp(T, x, np.eye(13), d=12, e=4) / SIGMA[:, None]
    covariance = jaxfh.fit_covariance(x, T, sigma=SIGMA)
    assert_allclose(covariance, np.linalg.inv(rows.T @ rows), rtol=0, atol=1e-12)

    truth, t = jaxfh.Interpolator(x, np.sin(x)), np.linspace(0, 3, 20)
    runs = truth(T) + SIGMA * np.random.default_rng(0).normal(size=(4000, 150))
    fits = jax.vmap(lambda observed: jaxfh.fit(x, T, observed, sigma=SIGMA))(runs)
    for nu in 0, 1:
        misses = jax.vmap(lambda r, nu=nu: r(t, nu))(fits) - truth(t, nu)
        covered = np.abs(misses) < 1.96 * jaxfh.standard_error(t, truth, covariance, nu=nu)
        assert_allclose(
            np.mean(covered, 0, float), 0.95, rtol=0, atol=4 * np.sqrt(0.95 * 0.05 / 4000)
        )


@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
def test_memory_for_a_million_observations():
    many = jax.ShapeDtypeStruct((10**6,), float)
    compiled = jax.jit(jaxfh.fit).lower(np.arange(257.0), many, many).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 300e6


@pytest.mark.parametrize(
    ("dtype", "unit"), [(np.float32, 1e-19), (np.float32, 1e19), (np.float64, 1e-200)]
)
def test_no_result_depends_on_the_unit_of_y(dtype, unit):
    x, t, sigma = X.astype(dtype), T.astype(dtype), (SIGMA * unit).astype(dtype)
    r = jaxfh.fit(x, t, (OBSERVED * unit).astype(dtype), sigma=sigma)
    assert r.y.dtype == dtype
    assert_allclose(r.y / unit, lstsq(X, T, OBSERVED, SIGMA), rtol=0, atol=1e-4)
    if dtype == np.float64:
        with pytest.raises(ValueError, match=r"sigma.*beyond the range"):
            jaxfh.fit_covariance(x, t, sigma=sigma)
        return
    rows = jaxfh.reference.interp(T, X, np.eye(13), d=12, e=4) / SIGMA[:, None]
    band = jaxfh.standard_error(x, r, jaxfh.fit_covariance(x, t, sigma=sigma))
    assert_allclose(band / unit, np.sqrt(np.diag(np.linalg.inv(rows.T @ rows))), rtol=1e-3, atol=0)


@pytest.mark.parametrize("smoothing", [1e30, 1e300, 10**30])
def test_endless_smoothing_gives_the_line(smoothing):
    x = 3 * np.linspace(0, 1, 13) ** 1.1
    line = np.polyval(np.polyfit(T, OBSERVED, 1, w=1 / SIGMA), x)
    assert_allclose(
        jaxfh.fit(x, T, OBSERVED, sigma=SIGMA, smoothing=smoothing).y, line, rtol=0, atol=1e-12
    )


def test_the_shapes_of_sigma_are_listed_once():
    with pytest.raises(ValueError, match=r"shapes \[\(\), \(150,\)\]"):
        jaxfh.fit(X, T, OBSERVED, sigma=[1, 2])


PHASES, STEPS = np.arange(16) / 16, np.arange(120)
HIDDEN = {
    "twelve phases": (PHASES, STEPS / 12, 1),
    "fifteen phases, far away": (PHASES, 1e6 + STEPS / 15, 1),
    "float32 times": (PHASES, np.float32(STEPS / 12), 1),
    "only where the fastest wave is 0": (0.7 * PHASES, 0.7 * (100 + (STEPS + 0.5) / 16), 0.7),
    "no period": (1e3 + PHASES, 1e3 + STEPS % 12 / 12 + 1e-13 * (STEPS // 12 % 3), None),
}


@pytest.mark.parametrize("name", HIDDEN)
@pytest.mark.sample("twelve phases", "fifteen phases, far away", "only where the fastest wave is 0")
def test_observations_that_differ_only_by_rounding_determine_nothing(name):
    x, t, period = HIDDEN[name]
    with pytest.raises(ValueError, match="do not determine y"):
        jaxfh.fit(x, t, OBSERVED[:120], period=period)
    with pytest.raises(ValueError, match="do not determine y"):
        jaxfh.fit_covariance(x, t, sigma=1.0, period=period)
    assert_allclose(
        jaxfh.fit(x, t, np.ones(120), period=period, smoothing=1e-3).y, 1, rtol=1e-13, atol=0
    )


@pytest.mark.parametrize(("dtype", "start"), [(np.float64, 1e9), (np.float32, 1e3)])
@pytest.mark.sample("float32-1000.0")
def test_enough_phases_determine_a_periodic_fit_however_far_away(dtype, start):
    fit = jax.jit(lambda t, observed: jaxfh.fit(dtype(PHASES), t, observed, period=1).y)
    t = dtype(start + STEPS / 17)
    observed = dtype(np.sin(2 * np.pi * (t.astype(float) - start)))
    assert_allclose(
        fit(t, observed), np.sin(2 * np.pi * PHASES), rtol=0, atol=50 * np.finfo(dtype).eps
    )
    assert np.isnan(fit(dtype(start + STEPS / 12), observed)).all()


@pytest.mark.slow
def test_a_batch_gives_lapack_one_matrix_at_a_time():
    """Two batched calls at once can block both threads of a small machine for ever."""

    def loss(x, y):
        spline = jaxfh.GridInterpolator((x,), y, d=1, extrapolate="clamp").tabulate()
        return jaxfh.fit(x, x, y, d=1).y.sum() + spline((0.5,))

    batch = jax.ShapeDtypeStruct((7, 3), float)
    traced = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)))).trace(batch, batch)
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    shapes = re.findall(r"@lapack_.*? : \(tensor<([\dx]+)xf", text)
    assert {len(shape.split("x")) for shape in shapes} == {2}
