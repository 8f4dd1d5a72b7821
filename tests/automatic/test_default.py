"""The plain call: on ordinary tables, beside a cubic spline, and what the nodes decide."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline, RegularGridInterpolator

import jaxfh

pytestmark = pytest.mark.filterwarnings("error::jaxfh.ConditioningWarning")

U = np.linspace(0, 1, 50)
PAPER = {"method": "rational", "d": 12, "e": 4, "balanced": False}
BALANCED = PAPER | {"balanced": True}
LOCAL = {"method": "local", "d": 6, "e": None, "balanced": None}


def with_gap(rng, rows):
    start = rng.integers(2, 48)
    return np.delete(np.arange(50.0 + rows), range(start, start + rows))


# Each kind of nodes, and the limit of its error over the spline's for exact data.
FAMILIES = {
    "jittered": (lambda rng: U + rng.uniform(-0.3, 0.3, 50) / 49, 1e-4),
    "chebyshev": (lambda rng: -np.cos(np.pi * U), 1e-4),
    "gently graded": (lambda rng: np.expm1(U * rng.uniform(0.3, 1.5)), 1e-4),
    "squares": (lambda rng: U**2, 0.5),
    "decades": (lambda rng: 10 ** (U * rng.uniform(2, 4)), 0.5),
    "random": (lambda rng: np.sort(rng.random(50)), 0.5),
    "a short gap": (lambda rng: with_gap(rng, 3), 0.5),
    "a long gap": (lambda rng: with_gap(rng, 20), 0.5),
    "missing rows": (lambda rng: np.sort(rng.choice(60, 50, replace=False)) * 1.0, 0.5),
    "a close pair": (lambda rng: np.sort(np.r_[U[1:], U[25] + 10 ** rng.uniform(-5, -2)]), 0.5),
}


def between(x):
    return (x[:-1, None] + np.diff(x)[:, None] * np.linspace(0.05, 0.95, 10)).ravel()


@pytest.mark.parametrize("name", FAMILIES)
def test_beside_a_cubic_spline(name):
    draw, limit = FAMILIES[name]
    rng = np.random.default_rng(0)
    amplified, rounded, exact = [], [], []
    for _ in range(25):
        x = draw(rng)
        x = (x - x[0]) / np.ptp(x)
        t = between(x)
        ours = np.asarray(jaxfh.interp(t, x, np.eye(50)))
        theirs = CubicSpline(x, np.eye(50))(t)
        amplified.append(np.abs(ours).sum(1).max() / np.abs(theirs).sum(1).max())

        rate, phase = rng.uniform(3, 7), rng.uniform(0, 6)
        y, truth = np.sin(rate * x + phase), np.sin(rate * t + phase)
        for ratios, values in (rounded, y.round(3)), (exact, y):
            ratios.append(abs(ours @ values - truth).max() / abs(theirs @ values - truth).max())
    assert max(amplified) < 12
    assert np.median(rounded) < 4
    assert np.median(exact) < limit


@pytest.mark.quick
def test_ordinary_tables():
    x = np.linspace(0, 10, 101)
    assert_allclose(jaxfh.interp([15, 30], x, 2 * x), [30, 60], rtol=1e-11, atol=0)
    assert_allclose(jaxfh.interp(10.5, x, np.sin(x).round(3)), np.sin(10.5), rtol=0, atol=0.05)
    x = np.setdiff1d(np.arange(0, 101, 2), [40, 42, 44])
    y = (20 + 80 * np.exp(-x / 40)).round(1)
    assert_allclose(jaxfh.interp(42, x, y), 48.0, rtol=0, atol=0.2)


@pytest.mark.parametrize("decades", [2, 3, 4, 5])
def test_a_short_table_over_decades(decades):
    x = np.outer(10.0 ** np.arange(decades + 1), [1, 2, 5]).ravel()[:-2]
    t = between(x)
    ours, theirs = jaxfh.interp(t, x, np.log(x)), CubicSpline(x, np.log(x))(t)
    assert abs(ours - np.log(t)).max() < 4 * abs(theirs - np.log(t)).max()


@pytest.mark.quick
@pytest.mark.parametrize("period", [None, 1.0])
def test_even_nodes_keep_the_papers_interpolant(period):
    for count in *range(1, 30), 64, 1001, 20_000:
        x = np.arange(count) / count
        chosen = jaxfh.Interpolator(x, x, period=period).chosen
        assert (chosen["method"], chosen["balanced"]) == ("rational", False), count


@pytest.mark.quick
def test_chosen_names_the_method_and_gives_the_same_curve():
    gap = with_gap(np.random.default_rng(0), 3)
    for x, chosen in (U, PAPER), (U**2, BALANCED), (gap, LOCAL):
        r = jaxfh.Interpolator(x, np.cos(x))
        assert r.chosen == chosen
        assert (r.method, r.d, r.e, r.balanced) == (None, 12, 4, None)
        assert_array_equal(r(U), jaxfh.Interpolator(x, r.y, **chosen)(U))
    with pytest.raises(TypeError, match=r"x is traced.*concrete nodes"):
        jax.eval_shape(lambda r: r.chosen["d"], r)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:The interpolant of")
def test_any_option_of_the_weights_means_the_rational_method():
    x = with_gap(np.random.default_rng(0), 3)
    for options in {"d": 12}, {"e": 4}, {"balanced": False}, {"extrapolate": "rational"}:
        assert jaxfh.Interpolator(x, x, **options).method == "rational"
    chosen = jaxfh.Interpolator(x, x, method="rational").chosen
    expected = jaxfh.reference.interp(between(x), x, np.cos(x), **chosen)
    got = jaxfh.evaluate(between(x), jaxfh.weights(x), np.cos(x))
    assert_allclose(got, expected, rtol=0, atol=1e-11)


@pytest.mark.quick
def test_the_local_curve_asks_of_its_input_what_the_rational_one_does():
    """Or what a program may pass would depend on where its nodes lie."""
    x = with_gap(np.random.default_rng(0), 3)
    with pytest.raises(ValueError, match="repeated node"):
        jaxfh.Interpolator(np.r_[x, x[-1]], np.r_[x, 0])
    with pytest.raises(ValueError, match="slopes is given"):
        jaxfh.Interpolator(x, x, slopes=x)
    r = jaxfh.Interpolator(x, x)
    repeated = jax.tree.unflatten(jax.tree.structure(r), [np.r_[x[0], x[:-1]], x])
    assert np.isnan([repeated(3.5), jax.jit(lambda r: r(3.5))(repeated)]).all()


def test_a_grid_is_adaptive_unless_an_axis_asks_for_weights():
    def methods(**options):
        return jaxfh.GridInterpolator((U, U), np.zeros((50, 50)), **options).chosen["method"]

    assert methods() == ("adaptive", "adaptive")
    assert methods(d=(None, 5)) == methods(e=(None, 2)) == ("adaptive", "rational")
    assert methods(balanced=True) == methods(extrapolate="rational") == ("rational", "rational")
    assert methods(extrapolate=["rational", True]) == ("rational", "adaptive")
    assert methods(extrapolate="rational", period=(2, None)) == ("adaptive", "rational")
    assert methods(method=("local", None), d=(4, None)) == ("local", "adaptive")


@pytest.mark.slow
def test_plain_grids():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 33)
    points = rng.random((2000, 2))

    def error_over_the_spline(f):
        values = f(*np.meshgrid(x, x, indexing="ij"))
        spline = RegularGridInterpolator((x, x), values, method="cubic_legacy")
        ours = jaxfh.GridInterpolator((x, x), values)
        truth = f(*points.T)
        return abs(ours(points) - truth).max() / abs(spline(points) - truth).max()

    assert error_over_the_spline(lambda u, v: np.sin(3 * u + 2 * v)) < 1e-4
    assert error_over_the_spline(lambda u, v: np.maximum(u + v - 0.7, 0)) < 2

    heights = jaxfh.GridInterpolator((x, x), (100 + rng.normal(size=(33, 33))).round())
    step = x[1]
    corners = [[-step, -step], [-step, 1 + step], [1 + step, -step], [1 + step, 1 + step]]
    assert_allclose(heights(corners), 100, rtol=0.4, atol=0)
