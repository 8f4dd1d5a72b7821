"""The rational curve beyond its nodes: its tangents, and itself for as long as it has digits."""

import exact
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfh

X = np.linspace(0, 10, 101)


@pytest.mark.parametrize(
    ("kind", "n", "d", "e", "balanced"),
    [
        ("jittered", 20, 12, 4, False),
        ("jittered", 7, 7, 7, False),
        ("random", 9, 3, 0, False),
        ("logarithmic", 24, 8, 4, True),
    ],
)
@pytest.mark.sample("random-9-3-0-False", "logarithmic-24-8-4-True")
def test_tangents_against_multiple_precision(kind, n, d, e, balanced):
    x, y, options = exact.nodes(kind, n), exact.noise(n + 1), {"d": d, "e": e, "balanced": balanced}
    steps = 3 * (x[[0, -1]] - x[[1, -2]])
    t = x[[0, -1]] + steps
    expected = y[[0, -1]] + steps * exact.derivative(x[[0, -1]], x, y, nu=1, **options)
    r = jaxfh.Interpolator(x, y, **options)
    rows = jaxfh.basis(t, x, **options)
    found = [r(t), jax.lax.map(r, t), rows @ y, jaxfh.reference.interp(t, x, y, **options)]
    found.append(jaxfh.evaluate(t, jaxfh.weights(x, **options), y))
    found.append(jax.jacrev(lambda y: r.with_values(y)(t))(y) @ y)
    size = np.abs(rows).sum(1)
    assert_allclose(found, [expected] * 6, rtol=0, atol=20 * exact.EPS * size.max())
    assert_allclose(jaxfh.lebesgue_function(t, x, **options), size, rtol=1e-13, atol=0)


@pytest.mark.slow
def test_every_object_follows_the_tangent():
    t = np.array([-20.0, 15, 30])
    r = jaxfh.Interpolator(X, X**2 + X)
    g = jaxfh.GridInterpolator((X,), r.y, method="rational")
    table = r.tabulate()
    found = [r(t), table(t), jax.lax.map(table, t), g((t,)), g.on_grid(t), g.tabulate()((t,))]
    assert_allclose(found, [[-20, 215, 530]] * 6, rtol=1e-8, atol=0)
    assert_allclose([r.inverse(found[0]), table.inverse(found[0])], [t, t], rtol=1e-8, atol=0)
    assert_allclose(r.integrate(10, 30), 20 * (110 + 530) / 2, rtol=1e-8, atol=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.sample("float64")
def test_the_rational_function_is_right_to_a_digit_or_nan(dtype):
    x = dtype(X)
    t = dtype(np.r_[5, 10 + np.geomspace(0.01, 1e8, 200), -np.geomspace(0.01, 1e8, 200)])
    r = jaxfh.Interpolator(x, 2 * x, extrapolate="rational")
    g = jaxfh.GridInterpolator((x,), r.y, extrapolate="rational")
    traced = jax.jit(lambda r: r(t))(r)
    for got in r(t), traced, r.tabulate()(t), g((t,)), g.on_grid(t), g.tabulate()((t,)):
        known = ~np.isnan(got)
        assert_allclose(got[known], 2 * t[known], rtol=0, atol=2)  # a tenth of max |y|
        assert known[np.abs(t - 5) < 5.1].all() and not known[np.abs(t - 5) > 10].any()


@pytest.mark.slow
def test_beyond_a_corner_the_axes_lose_their_digits_together():
    g = jaxfh.GridInterpolator((X, X), np.add.outer(X, X), extrapolate="rational")
    for grid in g, g.tabulate():
        for got in grid([[11.5, 5], [11.5, 11.5]]), grid.on_grid(11.5, [5, 11.5]):
            assert_allclose(got, [16.5, np.nan], rtol=1e-4, atol=0)


@pytest.mark.quick
def test_the_mode_needs_the_method():
    with pytest.raises(ValueError, match=r"method = 'local' has none.*Leave method out"):
        jaxfh.Interpolator(X, X, method="local", extrapolate=(True, "rational"))
    with pytest.raises(ValueError, match="has no meaning with a period"):
        jaxfh.Interpolator(X, X, period=11, extrapolate="rational")


@pytest.mark.quick
def test_a_float_alone_fills_both_sides_and_an_integer_is_refused():
    def filled(fill):
        return jaxfh.interp([-1, 5, 11], X, X, extrapolate=fill)

    assert_allclose([filled(0.5), jax.jit(filled)(0.5)], [[0.5, 5, 0.5]] * 2, rtol=1e-14, atol=0)
    assert_allclose(filled(np.nan), [np.nan, 5, np.nan], rtol=1e-14, atol=0)
    with pytest.raises(ValueError, match=r"such as 0\.0"):
        filled(0)
