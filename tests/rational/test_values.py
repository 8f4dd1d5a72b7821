"""Values against the paper, SciPy, the NumPy reference and multiple precision."""

import exact
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import FloaterHormannInterpolator

import jaxfh

pytestmark = [pytest.mark.optimised, pytest.mark.quick]

# Table 1 of the paper: n, d, e, the maximum error and the L1 error.
TABLE_1 = [
    (10, 0, 0, 3.606e-2, 1.601e-1),
    (20, 1, 0, 1.536e-3, 6.656e-3),
    (40, 3, 0, 4.307e-6, 1.306e-5),
    (80, 7, 0, 2.038e-10, 8.003e-11),
    (160, 10, 0, 1.887e-15, 9.230e-16),
    (10, 10, 4, 3.005e-2, 1.243e-1),
    (20, 14, 4, 1.674e-3, 4.519e-3),
    (40, 14, 4, 3.463e-6, 1.220e-5),
    (80, 14, 4, 1.214e-11, 4.684e-11),
    (160, 14, 4, 1.887e-15, 9.226e-16),
]


@pytest.mark.parametrize(("n", "d", "e", "maximum", "l1"), TABLE_1)
def test_table_1(n, d, e, maximum, l1):
    x, t = np.linspace(-5, 5, n + 1), np.linspace(-5, 5, 40_001)
    error = np.abs(jaxfh.interp(t, x, 1 / (1 + x**2), d=d, e=e) - 1 / (1 + t**2))
    if n == 160:
        assert error.max() < 2e-14
        assert np.trapezoid(error, t) < 3e-15
    else:
        assert_allclose([error.max(), np.trapezoid(error, t)], [maximum, l1], rtol=0.01, atol=0)


@pytest.mark.parametrize(
    ("kind", "n", "d", "e"),
    [
        ("equispaced", 20, 12, 4),
        ("jittered", 9, 7, 7),
        ("chebyshev", 15, 2, 1),
        ("random", 6, 0, 0),
    ],
)
def test_reference_against_multiple_precision(kind, n, d, e):
    x, y = exact.nodes(kind, n), exact.noise(n + 1)
    t = exact.hard_queries(x)
    error = jaxfh.reference.interp(t, x, y, d=d, e=e) - exact.derivative(t, x, y, d, e)
    assert np.abs(error).max() < exact.tolerance(x, d, e)


@pytest.mark.parametrize("d", [0, 3, 8])
def test_classic_agrees_with_scipy(d):
    x, y = exact.nodes("jittered", 30), exact.noise(31)
    t, scipy = np.linspace(x[0], x[-1], 200), FloaterHormannInterpolator(x, y, d=d)
    assert_allclose(
        jaxfh.interp(t, x, y, d=d, e=0), scipy(t), rtol=0, atol=exact.tolerance(x, d, 0)
    )
    xi = jaxfh.weights(x, d=d, e=0).xi
    assert_allclose(xi / xi[0], scipy.weights / scipy.weights[0], rtol=1e-13, atol=0)


def test_weights_follow_their_definition():
    n, d, e = 9, 6, 3
    x = exact.nodes("jittered", n)
    h, w = np.diff(x).mean(), jaxfh.weights(x, d=d, e=e)

    def omega(i, j, k):
        inside = 0 <= i <= j <= k <= n
        return np.prod([h / (x[j] - x[m]) for m in range(i, k + 1) if m != j]) if inside else 0

    powers, first = range(1, e + 1), n - d + 1
    xi = [sum((-1) ** i * omega(i, j, i + d) for i in range(first)) for j in range(n + 1)]
    zeta = [[(-1) ** p * omega(0, j, d - p) for j in range(d)] for p in powers]
    eta = [[(-1) ** (n - d + p) * omega(n - d + p, first + j, n) for j in range(d)] for p in powers]
    for got, expected in (w.xi, xi), (w.zeta, zeta), (w.eta, eta):
        assert_allclose(got, expected, rtol=1e-13, atol=0)


@pytest.mark.parametrize("n", [0, 1, 2, 4])
@pytest.mark.sample("1", "2")
def test_every_pair_of_degrees(n):
    x, y, t = exact.noise(n + 1, seed=n), exact.noise(n + 1), np.linspace(-1, 1, 7)
    for d in range(n + 1):
        for e in range(d + 1):
            expected = jaxfh.reference.interp(t, x, y, d=d, e=e)
            assert_allclose(jaxfh.interp(t, x, y, d=d, e=e), expected, rtol=1e-11, atol=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.sample("float32")
def test_highest_degree(dtype):
    x, y = np.arange(71, dtype=dtype), exact.noise(71).astype(dtype)
    t = np.array([0, 0.25, 0.5, 12.5, 35.5, 69.75, 70], dtype)
    expected = exact.derivative(t, x, y, 64, 60)
    assert_allclose(
        jaxfh.interp(t, x, y, d=64, e=60), expected, rtol=0, atol=50 * np.finfo(dtype).eps
    )


@pytest.mark.parametrize("channels", [(), (3,), (9,)])
def test_exact_at_nodes(channels):
    x, y = exact.nodes("jittered", 40), exact.noise(41, *channels)
    y[3] = 0
    t, expected = np.tile(x, 30), np.concatenate([y] * 30)
    assert_array_equal(jaxfh.interp(t, x, y), expected)


def test_reproduces_polynomials():
    x, t = exact.nodes("equispaced", 30), np.linspace(-1, 2, 101)
    p = np.polynomial.Chebyshev(exact.noise(9), domain=[-1, 2])
    assert_allclose(jaxfh.interp(t, x, p(x)), p(t), rtol=0, atol=9 * exact.tolerance(x, 12, 4))


@pytest.mark.parametrize(("h", "origin"), [(1e-30, 0), (1e30, 0), (60, 1.7e9), (2**-20, 1e6)])
def test_unit_and_origin(h, origin):
    k, y, s = np.arange(31.0), exact.noise(31), np.array([0, 0.25, 7, 11.5, 29.75, 30])
    r = jaxfh.Interpolator(origin + h * k, y)
    for nu in 0, 2:
        expected = exact.derivative(s, k, y, 12, 4, nu)
        assert_allclose(
            r(origin + h * s, nu) * h**nu, expected, rtol=0, atol=exact.tolerance(k, 12, 4, nu)
        )


@pytest.mark.parametrize("channels", [(), (9,)])
@pytest.mark.parametrize("size", [1e-300, 1e300])
def test_extreme_values(size, channels):
    x, y = exact.nodes("equispaced", 30), exact.noise(31)
    t = exact.hard_queries(x)
    expected = exact.derivative(t, x, y, 12, 4)
    got = jaxfh.interp(t, x, np.multiply.outer(y, np.full(channels, size))).T / size
    expected = np.broadcast_to(expected, got.shape)
    assert_allclose(got, expected, rtol=0, atol=exact.tolerance(x, 12, 4))


def test_nodes_over_sixty_decades():
    x, y = np.logspace(-60, 0, 121), exact.noise(121)
    t = np.sqrt(x[1:] * x[:-1])
    assert_allclose(jaxfh.interp(t, x, y, d=0), exact.derivative(t, x, y, 0, 0), rtol=0, atol=1e-13)


def test_many_nodes():
    x, t = np.linspace(0, 1000, 100_001), np.linspace(0, 1000, 778)
    assert_allclose(jaxfh.interp(t, x, np.sin(x)), np.sin(t), rtol=0, atol=1e-13)


@pytest.mark.parametrize("nu", [0, 1])
def test_basis(nu):
    x, order = exact.nodes("jittered", 20), np.random.default_rng(0).permutation(21)
    t, y = exact.hard_queries(x), exact.noise(21)
    got = jaxfh.basis(t, x[order], method="rational", nu=nu) @ y[order]
    assert_allclose(
        got, exact.derivative(t, x, y, 12, 4, nu), rtol=0, atol=exact.tolerance(x, 12, 4, nu)
    )
    assert_array_equal(jaxfh.basis(x[order], x[order], method="rational"), np.eye(21))


@pytest.mark.parametrize("nu", [0, 1, 2])
@pytest.mark.sample("0", "1")
def test_extrapolation(nu):
    x, t = np.linspace(0, 1, 9), np.array([-0.25, 0, 0.3, 1, 1.25])
    p, inside = np.polynomial.Polynomial([1, 2, 3, 4]), np.clip(t, 0, 1)
    held, within = p.deriv(nu)(inside), t == inside
    tangent = [held + p.deriv()(inside) * (t - inside), held, held * within][nu]
    for mode, expected in [
        ("rational", p.deriv(nu)(t)),
        (True, tangent),
        (False, np.where(within, held, np.nan)),
        ("clamp", held * (within | (nu == 0))),
        ("linear", tangent),
    ]:
        assert_allclose(
            jaxfh.interp(t, x, p(x), nu=nu, extrapolate=mode), expected, rtol=0, atol=1e-10
        )
