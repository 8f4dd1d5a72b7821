"""Periodic data, against trigonometric interpolation and multiple precision."""

import exact
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import i0

import jaxfh

pytestmark = pytest.mark.optimised

P = 2 * np.pi
T = np.linspace(-9, 14, 40)


def jittered(count):
    return (np.arange(count) + 0.3 * exact.noise(count)) * (P / count)


@pytest.mark.parametrize("count", [1, 2, 9, 16])
def test_on_even_nodes_it_is_trigonometric(count):
    x, y = np.arange(count) * (P / count), exact.noise(count)
    waves = np.exp(1j * np.outer(T, np.fft.fftfreq(count, 1 / count)))
    expected = (waves @ np.fft.fft(y)).real / count
    assert_allclose(jaxfh.interp(T, x, y, period=P), expected, rtol=0, atol=1e-13)
    assert_allclose(jaxfh.reference.interp(T, x, y, period=P), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("count", "balanced", "nu"), [(15, False, 0), (16, True, 0), (16, True, 1), (15, False, 3)]
)
@pytest.mark.sample("15-False-0", "16-True-1")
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
    assert r.chosen == {"method": "rational", "d": 12, "e": 0, "balanced": True}


def test_any_order_any_turn_and_a_closed_table_eager_and_traced():
    x, y = jittered(12), exact.noise(12)
    options = {"d": 5, "balanced": True, "period": P}
    turned = np.r_[x + P * np.random.default_rng(0).integers(-3, 3, 12), x[0] + 7.0]
    tables = [(np.r_[x, x[0] + P], np.r_[y, y[0]]), (turned, np.r_[y, 0.5])]
    traced = jax.jit(lambda x, y: jaxfh.interp(T, x, y, **options))
    for nodes, values in tables:
        expected = jaxfh.reference.interp(T, nodes, values, **options)
        for f in traced, lambda x, y: jaxfh.interp(T, x, y, **options):
            assert_allclose(f(nodes[::-1], values[::-1]), expected, rtol=0, atol=1e-12)
    assert_allclose(
        traced(*tables[0]), jaxfh.reference.interp(T, x, y, **options), rtol=0, atol=1e-13
    )
    assert np.isnan(traced(tables[0][0], np.r_[y, 0.5])).all()
    assert np.isnan(traced(np.r_[x, x[3] + P], np.r_[y, y[3]])).all()


@pytest.mark.slow
def test_gradient_in_the_nodes():
    x, y, direction = jittered(10), exact.noise(10), exact.noise(10, seed=1)
    t, options = np.r_[x[[0, 4, 9]], x[0] - 0.1, 9.0], {"d": 3, "e": 0, "period": P}
    got = jax.jit(jax.jacrev(lambda x: jaxfh.interp(t, x, y, **options)))(x) @ direction
    assert_allclose(
        got, exact.derivative_in_nodes(t, x, y, direction=direction, **options), rtol=0, atol=1e-12
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.sample("float32")
def test_calculus_on_a_table_in_degrees(dtype):
    x, bound = np.linspace(0, 360, 37, dtype=dtype), 300 * np.finfo(dtype).eps
    angle = np.radians(x.astype(float))
    r = jaxfh.Interpolator(x, np.exp(np.sin(angle)).astype(dtype), period=360)
    table = r.tabulate()
    assert table(1.0).dtype == dtype
    assert_allclose(table.integrate(-700, 1100), 5 * 360 * i0(1), rtol=bound, atol=0)
    assert_allclose(table.integrate(350, 370), table.integrate(-10, 10), rtol=bound, atol=0)
    assert_allclose(table.antiderivative()(-720), -720 * i0(1), rtol=bound, atol=0)
    assert table.integrate(0, np.inf) == np.inf
    assert_allclose(table.solve(1), [0, 180], rtol=0, atol=360 * bound)
    assert_allclose(table.derivative().roots(), [90, 270], rtol=0, atol=360 * bound)
    assert_allclose(
        r.with_values(np.cos(angle).astype(dtype)).derivative().roots(),
        [0, 180],
        rtol=0,
        atol=360 * bound,
    )


@pytest.mark.slow
def test_basis_lebesgue_and_fit_on_a_closed_table():
    x, options = np.r_[jittered(8), jittered(8)[0] + P], {"d": 4, "period": P}
    rows = jaxfh.reference.interp(T, x[:-1], np.eye(8), **options)
    assert_allclose(
        jaxfh.basis(T, x, **options) @ np.eye(8)[[*range(8), 0]], rows, rtol=0, atol=1e-13
    )
    assert_allclose(
        jaxfh.lebesgue_function(T, x, **options), np.abs(rows).sum(1), rtol=1e-12, atol=0
    )
    dense = jaxfh.reference.interp(np.linspace(0, P, 4001), x[:-1], np.eye(8), **options)
    assert_allclose(
        jaxfh.lebesgue_constant(x, **options), np.abs(dense).sum(1).max(), rtol=1e-4, atol=0
    )

    observed = exact.noise(40)
    r = jaxfh.fit(x, T, observed, **options)
    assert_allclose(r.y, np.linalg.lstsq(rows, observed)[0][[*range(8), 0]], rtol=0, atol=1e-12)
    assert_allclose(
        jaxfh.fit(x, T, observed, smoothing=1e30, **options).y, observed.mean(), rtol=0, atol=1e-13
    )
    band = jaxfh.standard_error(T, r, jaxfh.fit_covariance(x, T, sigma=1.0, **options))
    assert_allclose(
        band**2, np.diag(rows @ np.linalg.inv(rows.T @ rows) @ rows.T), rtol=0, atol=1e-12
    )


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


CIRCLE = np.linspace(0, P, 37)
DEGREES = np.arange(-180, 180.1, 1.2)
PRINTED = [
    *((CIRCLE.round(k), np.sin(CIRCLE).round(k), P, 10.0**-k) for k in (3, 4, 6, 9, 12)),
    ((CIRCLE - np.pi).round(3), np.sin((CIRCLE - np.pi).round(3)), P, 1e-3),
    (np.float32(CIRCLE).astype(float), np.sin(np.float32(CIRCLE).astype(float)), P, 2e-7),
    (DEGREES, np.sin(np.radians(DEGREES)), 360, 1e-12),
]


@jax.jit(static_argnums=2)
def traced_slope_at_the_seam(x, y, period):
    return jaxfh.interp(x[:1], x, y, period=period, nu=1)


@pytest.mark.parametrize(("x", "y", "period", "rounding"), PRINTED)
@pytest.mark.sample(
    "x0-y0-6.283185307179586-0.001",
    "x3-y3-6.283185307179586-1e-09",
    "x5-y5-6.283185307179586-0.001",
)
@pytest.mark.slow
def test_a_table_that_is_closed_to_its_printed_digits(x, y, period, rounding):
    r, t = jaxfh.Interpolator(x, y, period=period), x[:1]
    g = jaxfh.GridInterpolator((x,), y, period=period)
    slopes = r(t, 1), r.tabulate()(t, 1), g((t,), (1,)), traced_slope_at_the_seam(x, y, period)
    expected, bound = np.cos(t[0] * P / period), 10 * rounding * len(x) / P
    assert_allclose(np.array(slopes) * period / P, expected, atol=bound, rtol=0)
    assert_allclose(
        jaxfh.reference.interp(T, x, y, period=period, **r.chosen), r(T), rtol=0, atol=1e-13
    )

    wrong = np.r_[y[:-1], y[0] + 0.01]
    with pytest.raises(ValueError, match=r"y disagrees by 0\.01"):
        jaxfh.Interpolator(x, wrong, period=period)
    assert np.isnan(traced_slope_at_the_seam(x, wrong, period))


def test_nodes_that_only_come_close_stay_apart():
    for last in P - 0.02 * CIRCLE[1], 2 * P - 1e-4:  # the second is not an end of one turn
        x = np.r_[CIRCLE[:-1], last]
        assert_allclose(
            jaxfh.interp(x, x, np.arange(37), period=P), np.arange(37), rtol=0, atol=1e-9
        )


@pytest.mark.slow
def test_a_closed_table_with_float64_off():
    x = np.float32(CIRCLE + np.linspace(-7, 7, 15)[:, None])

    def slope(x):
        return jaxfh.interp(x[0], x, np.float32(np.sin(CIRCLE)), d=4, period=P, nu=1)

    with jax.enable_x64(False):
        assert_allclose(jax.jit(jax.vmap(slope))(x), 1, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("x", "period", "queries"),
    [
        (np.arange(0, 361, 15.0), 360, np.float64),
        (np.arange(24, dtype=np.float32), 24, np.float32),
        (np.float32(CIRCLE), float(np.float32(P)), np.float32),
        (np.float32(CIRCLE), P, np.float64),
    ],
)
@pytest.mark.sample("x1-24-float32")
def test_at_the_seam_and_far_away(x, period, queries):
    frequency, near = P / period, np.array([0, 3e-17, 1e-12, 1e-7])
    y = np.sin(frequency * x.astype(float) + 1).astype(x.dtype)
    t = np.r_[-near, near, period - near, period + near, 1e6 + 0.5, 5e7, -5e7, 1e30].astype(queries)
    phase, bound = frequency * np.fmod(t.astype(float), period) + 1, 3e3 * np.finfo(x.dtype).eps
    r = jaxfh.Interpolator(x, y, period=period)
    g = jaxfh.GridInterpolator((x,), y, method="rational", period=period)
    table, spline = r.tabulate(), g.tabulate(8)
    for f in r, table, lambda t, nu: spline((t,), (nu,)):
        value, slope = f(t, 0), f(t, 1) / frequency
        assert_allclose(value[:-1], np.sin(phase[:-1]), atol=bound, rtol=0)
        assert_allclose(slope[:-1], np.cos(phase[:-1]), atol=bound, rtol=0)
        assert abs(np.hypot(value[-1], slope[-1]) - 1) < bound  # 1e30 has no phase to speak of
    area = table.integrate(t[:16], t[:16] + queries(period / 2)) * frequency
    assert_allclose(area, 2 * np.cos(phase[:16]), atol=bound, rtol=0)
    if period == 24:
        assert_allclose(table(np.float32(5e8)), np.sin(P / 3 + 1), atol=bound, rtol=0)


def test_the_reference_sees_a_gap_across_the_seam():
    x = np.arange(30) + 0.3 * np.sin(np.arange(30))
    assert jaxfh.Interpolator(x, x, period=40).chosen["method"] == "local"
    with pytest.raises(ValueError, match="does not choose"):
        jaxfh.reference.interp(7.5, x, x, period=40)


@pytest.mark.slow
def test_members_that_share_traced_nodes():
    """An `argmin` of the nodes made JAX 0.12.1 compile this for a quarter of an hour."""
    x, y = np.arange(21.0) + 0.3 * exact.noise(6, 21), exact.noise(6, 2, 21, 2, 4)
    at_first = jax.vmap(lambda x, y: jaxfh.interp(x[0] + 21, x, y, d=2, period=21), (None, 0))
    assert_allclose(jax.jit(jax.vmap(at_first))(x, y), y[:, :, 0], rtol=0, atol=1e-13)
