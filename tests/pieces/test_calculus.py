"""Integrals against multiple-precision quadrature, and roots that are known."""

import exact
import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh


def quadrature(x, y, d, e, a, b):
    r = exact.blend(exact.numbers(x), exact.numbers(y), d, e)
    with mp.workdps(30):
        return float(
            mp.quad(r, exact.numbers([a, *x[(a < x) & (x < b)], b]), method="gauss-legendre")
        )


@pytest.mark.parametrize(("kind", "d", "e"), [("jittered", 8, 4), ("random", 1, 0)])
@pytest.mark.sample("random-1-0")
def test_integrals(kind, d, e):
    x, y = exact.nodes(kind, 12), exact.noise(13)
    r = jaxfh.Interpolator(x, y, d=d, e=e, extrapolate="rational")
    for a, b in np.array([(x[0], x[-1]), (0.31, 0.77), (x[0] - 0.2, x[-1] + 0.1)]):
        expected = quadrature(x, y, d, e, a, b)
        for got in r.integrate(a, b), -r.tabulate().integrate(b, a):
            assert_allclose(got, expected, atol=1e-13, rtol=1e-13)
    f = r.antiderivative()
    assert f(x[0]) == 0
    assert_allclose(f(0.5), quadrature(x, y, d, e, x[0], 0.5), rtol=0, atol=1e-13)
    assert_allclose(f(0.5, nu=1), r(0.5), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("mode", "expected"),
    [("rational", 64 / 3), (True, 62 / 3), (False, np.nan), ("clamp", 56 / 3), ("linear", 62 / 3)],
)
def test_integrals_outside_with_channels(mode, expected):
    r = jaxfh.Interpolator([2, 0, 1], [[9, 1, 4], [9j, 1j, 4j]], axis=1, extrapolate=mode)
    assert_allclose(
        r.integrate([-1, 0], [3, 2]), np.outer([1, 1j], [expected, 26 / 3]), rtol=1e-13, atol=0
    )


@pytest.mark.parametrize("mode", [True, "linear"])
@pytest.mark.slow
def test_gradients_of_an_integral_under_jit(mode):
    x, y = exact.nodes("jittered", 12), exact.noise(13)
    r = jaxfh.Interpolator(x, y, d=5, e=2, extrapolate=mode)
    gradient = jax.jit(jax.value_and_grad(lambda r, a, b: r.integrate(a, b), (0, 1, 2)))
    for a, b in np.array([(x[0], x[-1]), (0.4, x[-1] + 0.1)]):
        integral, (in_r, in_a, in_b) = gradient(r, a, b)
        assert_allclose([-in_a, in_b], r([a, b]), rtol=0, atol=1e-10)
        assert_allclose(in_r.y @ y, integral, rtol=0, atol=1e-13)
        assert_allclose(in_r.x.sum() + in_a + in_b, 0, rtol=0, atol=1e-10)


def test_roots_of_a_sine():
    x = np.linspace(0, 10, 101)
    r = jaxfh.Interpolator(x, np.sin(np.pi * x))
    for found in r.roots(), r.tabulate().roots():
        assert_allclose(found, np.arange(11), rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("roots", "accuracy"),
    [
        ([0, 0.5, 1], 0),  # at nodes
        ([0.51, 0.5101], 1e-10),  # two in one interval
        ([0.3, 0.3, 0.77], 1e-7),  # touching
        ([0.5, 0.5], 0),
        ([0.3, 0.3, 0.3], 1e-4),
        ([-0.01, 1.01], 0),
    ],
)
def test_roots_of_polynomials(roots, accuracy):
    x = np.linspace(0, 1, 17)
    found = jaxfh.Interpolator(x, np.prod(x[:, None] - roots, 1)).roots()
    assert_allclose(found, np.unique([r for r in roots if 0 <= r <= 1]), atol=accuracy, rtol=0)


@pytest.mark.parametrize("seed", range(5))
def test_roots_of_noise_are_all_its_sign_changes(seed):
    x, t = np.linspace(0, 1, 17), np.linspace(0, 1, 100_001)
    r = jaxfh.Interpolator(x, exact.noise(17, seed=seed))
    assert_allclose(r.roots(), t[np.flatnonzero(np.diff(np.sign(r(t))))], rtol=0, atol=1e-5)


def test_refusals():
    x = np.linspace(0, 1, 17)
    for y, message in (1j * x, "one real value"), (0 * x, "every point is a root"):
        with pytest.raises(ValueError, match=message):
            jaxfh.Interpolator(x, y).roots()
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda y: jaxfh.Interpolator(x, y).roots())(x)
    with pytest.raises(ValueError, match="broadcast"):
        jaxfh.Interpolator(x, x).integrate([0, 1], [0, 1, 2])


X = np.linspace(1, 3, 17)
PARABOLA = (X - 1) * (3 - X)


@pytest.mark.parametrize(
    ("mode", "level", "far", "endless"),
    [
        ("clamp", 0, 4 / 3, 4 / 3),
        ("clamp", 1, 2e30, np.inf),
        ((0.0, 0.0), 1, 10 / 3, 10 / 3),
        ("linear", 0, -2e60, -np.inf),
    ],
)
def test_far_and_infinite_limits(mode, level, far, endless):
    table = jaxfh.Interpolator(X, PARABOLA + level, extrapolate=mode).tabulate()
    got = table.integrate([-1e30, -np.inf, np.inf, np.inf], [1e30, np.inf, -np.inf, np.inf])
    assert_allclose(got, [far, endless, -endless, 0], rtol=1e-11, atol=0)


def test_the_rational_function_has_no_integral_to_infinity():
    r = jaxfh.Interpolator(X, np.stack([PARABOLA, 0 * X, np.exp(-X)], 1), extrapolate="rational")
    assert np.isnan(r.integrate(0, np.inf)).all()


def test_short_stretches_keep_their_digits():
    x = np.arange(1000, dtype=np.float32)
    table = jaxfh.Interpolator(x, 1000 + x / 8, extrapolate="clamp").tabulate()
    a = np.float32([990.25, 990.875, 980, 1e6])
    b = a + np.float32([2**-12, 0.25, 3, 1])
    expected = (b - a).astype(float) * (1000 + np.minimum((a.astype(float) + b) / 2, 999) / 8)
    assert_allclose(table.integrate(a, b), expected, rtol=5e-7, atol=0)


def test_an_end_that_is_zero_to_rounding_is_a_root():
    x = np.linspace(0, np.pi, 21)
    assert_array_equal(jaxfh.Interpolator(x, np.sin(x)).roots(), [0, np.pi])


@pytest.mark.parametrize(("dtype", "rate"), [(np.float32, 1), (np.float64, 3)])
def test_every_sign_change_of_the_data_holds_a_root(dtype, rate):
    x = np.linspace(0, 20, 401).astype(dtype)
    y = np.exp(-rate * x) * np.cos(3 * x)
    found = jaxfh.Interpolator(x, y).roots()
    changes = np.flatnonzero(np.diff(np.sign(y)))
    assert len(changes) == 19
    assert {*changes} <= {*(np.searchsorted(x, found) - 1)}
    assert len(found) == 19 or rate == 3  # in whose tail r itself ripples


@pytest.mark.parametrize("count", [25, 37, 361])
@pytest.mark.parametrize("closed", [False, True])
def test_roots_of_the_derivatives_of_a_periodic_wave(count, closed):
    x = np.linspace(0, 2 * np.pi, count, endpoint=closed)
    r = jaxfh.Interpolator(x, x * 0, period=2 * np.pi)
    for k, quarter, level in (1, 0, 0), (1, 1, 10), (3, 1, 0):
        table = r.with_values(level + np.sin(k * x + quarter * np.pi / 2)).tabulate()
        for nu in range(1, 5):
            expected = (np.arange(2 * k) + (quarter + nu) % 2 / 2) * np.pi / k
            bound = min(1e-13 * (level + 1) * (100 / x[1]) ** nu, x[1] / 10)  # see docs/limits.md
            assert_allclose(table.derivative(nu).roots(), expected, atol=bound, rtol=0)


@pytest.mark.parametrize("kind", ["equispaced", "logarithmic", "random"])
def test_roots_of_the_derivatives_of_polynomials(kind):
    x = exact.nodes(kind, 24)
    r, u = jaxfh.Interpolator(x, x), (x - x[0]) / np.ptp(x)
    for y, nu, value in (2 * x + 1, 1, 2), (2 * x + 1, 2, 0), (x * x, 2, 2), (u**3, 4, 0):
        with pytest.raises(ValueError, match="every point is a root"):
            r.with_values(y).derivative(nu).solve(value)
    for y, expected in (u**2, []), (u**3, [0]), ((u - 0.4) ** 3, [0.4]), ((u - 0.4) ** 4, [0.4]):
        found = r.with_values(y).derivative(2).roots()
        assert_allclose((found - x[0]) / np.ptp(x), expected, rtol=0, atol=1e-4)


def test_an_interpolant_that_misses_a_line_has_its_own_inflections():
    r, t = jaxfh.Interpolator(X, X, d=0, extrapolate="rational"), np.linspace(1, 3, 20_001)
    changes = t[np.flatnonzero(np.diff(np.sign(r(t + 1e-6, 2))))]
    assert_allclose(r.derivative(2).roots(), changes, rtol=0, atol=2e-4)
