"""Periodic data, against trigonometric interpolation and multiple precision."""

import exact
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import i0

import jaxfh

P = 2 * np.pi
T = np.linspace(-9, 14, 40)


def jittered(count):
    return (np.arange(count) + 0.3 * exact.noise(count)) * (P / count)


@pytest.mark.parametrize("count", [1, 2, 9, 16])
def test_on_even_nodes_it_is_trigonometric(count):
    x, y = np.arange(count) * (P / count), exact.noise(count)
    waves = np.exp(1j * np.outer(T, np.fft.fftfreq(count, 1 / count)))
    expected = (waves @ np.fft.fft(y)).real / count
    assert_allclose(jaxfh.interp(T, x, y, period=P), expected, atol=1e-13)
    assert_allclose(jaxfh.reference.interp(T, x, y, period=P), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("count", "balanced", "nu"), [(15, False, 0), (16, True, 0), (16, True, 1), (15, False, 3)]
)
def test_noise_at_the_nodes_and_across_the_seam(count, balanced, nu):
    x, y = jittered(count), exact.noise(count)
    t = np.r_[exact.hard_queries(x), x[0] - np.array([1e-15, 1e-9, 0.1]), x[0] + P, x[-1] + 0.1]
    options = {"d": 6, "e": 0, "balanced": balanced, "period": P}
    expected, bound = (
        exact.derivative(t, x, y, nu=nu, **options),
        exact.tolerance(x, nu=nu, **options),
    )
    assert_allclose(jaxfh.interp(t, x, y, nu=nu, **options), expected, atol=bound, rtol=0)
    if nu == 0:
        assert_allclose(jaxfh.reference.interp(t, x, y, **options), expected, atol=bound, rtol=0)


def test_accuracy_on_jittered_and_graded_nodes():
    even = np.arange(64) * (P / 64)
    for x in jittered(64), even + 0.8 * np.sin(even):
        r = jaxfh.Interpolator(x, np.exp(np.sin(x)), period=P)
        assert_allclose([r(T), r.tabulate()(T)], [np.exp(np.sin(T))] * 2, atol=1e-11, rtol=0)
        assert_array_equal(r(x[:40]), r.y[:40])
    assert r.chosen == {"d": 12, "e": 0, "balanced": True}


def test_any_order_any_turn_and_a_closed_table_eager_and_traced():
    x, y = jittered(12), exact.noise(12)
    options = {"d": 5, "balanced": True, "period": P}
    turned = np.r_[x + P * np.random.default_rng(0).integers(-3, 3, 12), x[0] + 7.0]
    tables = [(np.r_[x, x[0] + P], np.r_[y, y[0]]), (turned, np.r_[y, 0.5])]
    traced = jax.jit(lambda x, y: jaxfh.interp(T, x, y, **options))
    for nodes, values in tables:
        expected = jaxfh.reference.interp(T, nodes, values, **options)
        for f in traced, lambda x, y: jaxfh.interp(T, x, y, **options):
            assert_allclose(f(nodes[::-1], values[::-1]), expected, atol=1e-12)
    assert_allclose(traced(*tables[0]), jaxfh.reference.interp(T, x, y, **options), atol=1e-13)
    assert np.isnan(traced(tables[0][0], np.r_[y, 0.5])).all()
    assert np.isnan(traced(np.r_[x, x[3] + P], np.r_[y, y[3]])).all()


def test_gradient_in_the_nodes():
    x, y, direction = jittered(10), exact.noise(10), exact.noise(10, seed=1)
    t, options = np.r_[x[[0, 4, 9]], x[0] - 0.1, 9.0], {"d": 3, "e": 0, "period": P}
    got = jax.jit(jax.jacrev(lambda x: jaxfh.interp(t, x, y, **options)))(x) @ direction
    assert_allclose(
        got, exact.derivative_in_nodes(t, x, y, direction=direction, **options), atol=1e-12
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_calculus_on_a_table_in_degrees(dtype):
    x, bound = np.linspace(0, 360, 37, dtype=dtype), 300 * np.finfo(dtype).eps
    angle = np.radians(x.astype(float))
    r = jaxfh.Interpolator(x, np.exp(np.sin(angle)).astype(dtype), period=360)
    table = r.tabulate()
    assert table(1.0).dtype == dtype
    assert_allclose(table.integrate(-700, 1100), 5 * 360 * i0(1), rtol=bound)
    assert_allclose(table.integrate(350, 370), table.integrate(-10, 10), rtol=bound)
    assert_allclose(table.antiderivative()(-720), -720 * i0(1), rtol=bound)
    assert table.integrate(0, np.inf) == np.inf
    assert_allclose(table.solve(1), [0, 180], atol=360 * bound)
    assert_allclose(table.derivative().roots(), [90, 270], atol=360 * bound)
    assert_allclose(
        r.with_values(np.cos(angle).astype(dtype)).derivative().roots(), [0, 180], atol=360 * bound
    )


def test_basis_lebesgue_and_fit_on_a_closed_table():
    x, options = np.r_[jittered(8), jittered(8)[0] + P], {"d": 4, "period": P}
    rows = jaxfh.reference.interp(T, x[:-1], np.eye(8), **options)
    assert_allclose(jaxfh.basis(T, x, **options) @ np.eye(8)[[*range(8), 0]], rows, atol=1e-13)
    assert_allclose(jaxfh.lebesgue_function(T, x, **options), np.abs(rows).sum(1), rtol=1e-12)
    dense = jaxfh.reference.interp(np.linspace(0, P, 4001), x[:-1], np.eye(8), **options)
    assert_allclose(jaxfh.lebesgue_constant(x, **options), np.abs(dense).sum(1).max(), rtol=1e-4)

    observed = exact.noise(40)
    r = jaxfh.fit(x, T, observed, **options)
    assert_allclose(r.y, np.linalg.lstsq(rows, observed)[0][[*range(8), 0]], atol=1e-12)
    assert_allclose(
        jaxfh.fit(x, T, observed, smoothing=1e30, **options).y, observed.mean(), atol=1e-13
    )
    band = jaxfh.standard_error(T, r, jaxfh.fit_covariance(x, T, sigma=1.0, **options))
    assert_allclose(band**2, np.diag(rows @ np.linalg.inv(rows.T @ rows) @ rows.T), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [1, 2, 3, 1.001]}, r"y disagrees by 0\.001.*period 360"),
        ({"x": [0, 90, 450, 500]}, r"x\[1\].*x\[2\].*same"),
        ({"x": [0, 90, 360, 400]}, "repeated node"),
        ({"x": [0, 90, 180, 720]}, "repeated node"),
        ({"e": 1}, "e = 1.*with a period"),
        ({"extrapolate": "clamp"}, "no meaning with a period"),
        ({"period": 0}, "period = 0"),
        ({"period": np.inf}, "period = inf"),
        ({"period": "360"}, "static real number"),
        ({"period": True}, "static real number"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxfh.Interpolator(**{"x": [0, 90, 180, 360], "y": [1, 2, 3, 1], "period": 360, **change})
