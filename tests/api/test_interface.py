"""Derivatives and antiderivatives have all that a curve has. The truths are closed forms."""

import pickle

import jax
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

import jaxfh

X = np.linspace(1, 3, 9) ** 1.5
CUBIC = Polynomial([-4, 1, 0.5, 0.25])
A, B = np.array([1.2, 4.0, 0.0, -1.0, 7.0, 6.0]), np.array([4.4, 1.5, 2.0, 0.5, -2.0, 8.0])


def of_order(curve, order):
    return curve.antiderivative() if order < 0 else curve.derivative(order)


def exactly(order):
    return CUBIC.integ(lbnd=1) if order < 0 else CUBIC.deriv(order)


@pytest.mark.quick
def test_every_curve_has_the_same_methods():
    for kind in jaxfh.Interpolator, jaxfh.Table, jaxfh.Derivative, jaxfh.Antiderivative:
        assert {"derivative", "integrate", "roots", "solve", "inverse"} <= {*dir(kind)}


@pytest.mark.parametrize("order", [-1, 1, 2])
@pytest.mark.sample("-1", "1")
def test_integrals_of_the_continued_function(order):
    r = jaxfh.Interpolator(X, CUBIC(X), d=3, e=0, extrapolate="rational")
    primitive = exactly(order).integ()
    got = of_order(r, order).integrate(A, B)
    assert_allclose(got, primitive(B) - primitive(A), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("order", "options"),
    [
        (-1, {"extrapolate": (2.0, True)}),
        (1, {"extrapolate": (2.0, True)}),
        (-1, {"period": 5.0}),
        (2, {"period": 5.0}),
        (-1, {"extrapolate": ("clamp", False)}),
        (2, {}),
    ],
)
@pytest.mark.sample("-1-options0", "1-options1", "-1-options2")
def test_integrals_over_jumps_and_beyond_the_ends(order, options):
    x = np.r_[X[:4], X[3], X[5:]]
    curve = of_order(
        jaxfh.Interpolator(x, np.cos(3 * np.arange(9)), method="local", **options), order
    )
    edges = np.unique(np.add.outer(x, [-10, -5, 0, 5]))
    points, weights = np.polynomial.legendre.leggauss(5)  # exact for every piece

    def by_quadrature(a, b):
        cuts = np.r_[a, np.clip(edges, min(a, b), max(a, b))[:: 1 if a < b else -1], b]
        halves = np.diff(cuts)[:, None] / 2
        values = np.asarray(curve(cuts[:-1, None] + halves * (points + 1)))
        return np.sum(halves * weights * values)

    expected = [by_quadrature(a, b) for a, b in zip(A, B, strict=True)]
    assert_allclose(curve.integrate(A, B), expected, rtol=1e-11, atol=1e-11)


def test_integrals_to_infinity():
    r = jaxfh.Interpolator([0, 1, 2], [[0, 3], [1, 2], [1, 1]], method="linear")
    assert_array_equal(r.derivative().integrate(0.0, np.inf), [1, -np.inf])
    assert_array_equal(r.antiderivative().integrate(0.0, np.inf), [np.inf, -np.inf])


@pytest.mark.parametrize("method", ["rational", "local"])
def test_an_antiderivative_is_solved(method):
    x = np.linspace(0, 5 * np.pi, 200)
    area = jaxfh.Interpolator(x, np.sin(x), method=method).antiderivative()  # 1 − cos t
    assert_allclose(area.solve(1), np.pi * np.arange(0.5, 5), rtol=0, atol=1e-10)
    assert_allclose(area.derivative().solve(0.5)[0], np.pi / 6, rtol=0, atol=1e-10)
    assert_allclose(area.derivative(2).roots(), np.pi * np.arange(0.5, 5), rtol=0, atol=1e-8)
    assert area.solve(3).shape == (0,)


@pytest.mark.quick
def test_roots_of_an_integral_that_touches_zero_jumps_or_goes_round():
    x, y = [0, 0.1, 0.1, 0.2, 0.2, 0.3, 0.3, 0.7], [1, 1, -1, -1, 3, 3, -1, -1]
    area = jaxfh.Interpolator(x, y, method="linear").antiderivative()
    assert_allclose(area.roots(), [0, 0.2, 0.6], rtol=0, atol=1e-15)
    turn = jaxfh.Interpolator([0, 1, 2, 3], [1, 0, -1, 0], method="linear", period=4)
    assert_allclose(turn.antiderivative().roots(), [0, 2], rtol=0, atol=1e-15)
    with pytest.raises(ValueError, match="The integral is 0 throughout"):
        jaxfh.Interpolator(x, np.zeros(8), method="linear").antiderivative().roots()


@pytest.mark.parametrize("method", ["rational", "adaptive"])
@pytest.mark.sample("rational")
def test_the_inverse_of_a_derivative_and_its_gradients(method):
    r = jaxfh.Interpolator(X, CUBIC(X), method=method, d=4)
    t = np.r_[X[0], 1.7, X[4], 4.9, X[-1]]
    v = CUBIC.deriv()(t)
    got = r.derivative().inverse(np.r_[v, v[0] - 1e-6, v[-1] + 1e-6])
    assert_allclose(got, np.r_[t, np.nan, np.nan], rtol=0, atol=1e-11)

    def inverse(v, tilt):  # of f′ + tilt
        return r.with_values(r.y + tilt * X).derivative().inverse(v)

    gradients = jax.jit(jax.grad(inverse, (0, 1)))(v[1], 0.0)
    assert_allclose(gradients, np.array([1, -1]) / CUBIC.deriv(2)(1.7), rtol=1e-9, atol=0)


def test_the_inverse_of_a_slope_stays_at_a_corner():
    x = np.float32([0, 1, 2, 2, 3, 4])
    slope = jaxfh.Interpolator(x, x**2 + 3 * np.maximum(x - 2, 0), method="local").derivative()
    v = np.float32([1, 5, 6.5, 10])
    t, change = jax.jvp(slope.inverse, [v], [v**0])
    assert t.dtype == np.float32
    assert_allclose([t, change], [[0.5, 2, 2, 3.5], [0.5, 0, 0, 0.5]], rtol=0, atol=1e-5)


def test_a_derivative_without_an_inverse_is_refused():
    with pytest.raises(ValueError, match=r"order 1 is not strictly monotone.*x = 2\.3"):
        jaxfh.Interpolator(X, (X - 2.4) ** 3, d=4, method="rational").derivative().inverse(1.0)
    with pytest.raises(ValueError, match="order 1 jumps at the nodes"):
        jaxfh.Interpolator(X, X**2, method="linear").derivative().inverse(3.0)
    with pytest.raises(ValueError, match="makes every value recur"):
        jaxfh.Interpolator(X, X, period=6, method="linear").derivative().inverse(3.0)


def test_orders_compose_and_survive_pickling():
    r = jaxfh.Interpolator(X, X**2, method="local")
    area = r.antiderivative()
    again = pickle.loads(pickle.dumps(area.derivative()))
    assert_allclose([again(2.0), again.inverse(4.0)], [4, 2], rtol=1e-13, atol=0)
    assert_allclose(again.integrate(1.0, 2.0), quad(np.square, 1, 2)[0], rtol=1e-13, atol=0)
    assert_allclose(area.derivative(0).inverse(7 / 3), 2, rtol=1e-13, atol=0)
