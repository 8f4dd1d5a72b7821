"""Fill values, ends that are met only to rounding, and masked losses, on every object."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh

X, T = np.linspace(1, 3, 17), np.array([0.5, 1, 2.5, 3, 4])
Y = (X - 1) * (3 - X)


@pytest.mark.parametrize(
    ("mode", "values", "slopes", "integral"),
    [
        ((7, "linear"), [7, -2], [0, -2], 3.5 - 1),
        ((True, -1.5), [-1, -1.5], [2, 0], -1 / 4 - 1.5),
        (7.0, [7, 7], [0, 0], 10.5),
        (np.nan, [np.nan] * 2, [np.nan] * 2, np.nan),
        (("rational", True), [-1.25, -2], [3, -2], -7 / 24 - 1),
        (("rational", -1.5), [-1.25, -1.5], [3, 0], -7 / 24 - 1.5),
        ((np.nan, "clamp"), [np.nan, 0], [np.nan, 0], np.nan),
    ],
)
@pytest.mark.sample("mode1-values1-slopes1--1.75", "mode4-values4-slopes4--1.2916666666666667")
def test_pairs(mode, values, slopes, integral):
    r = jaxfh.Interpolator(X, Y, extrapolate=mode)
    table = r.tabulate()
    for curve in r, table:
        got = jax.jvp(curve, (T,), (np.ones(5),))
        assert_allclose(
            got,
            [[values[0], 0, 0.75, 0, values[1]], [slopes[0], 2, -1, -2, slopes[1]]],
            rtol=0,
            atol=1e-9,
        )
    assert_allclose(r(T, 1), got[1], rtol=0, atol=1e-9)
    assert_allclose(table.integrate(0.5, 4), 4 / 3 + integral, rtol=0, atol=1e-9)


def test_a_fill_is_real_and_certain():
    r = jaxfh.Interpolator(X, [Y + 1j, Y], axis=1, extrapolate=(2.0, np.inf))
    assert_array_equal(r([0, 4]), [[2, np.inf]] * 2)
    assert_array_equal(jaxfh.standard_error([0, 2], r, np.eye(17)), [0, 1])


def test_zeros_and_false_do_not_share_a_compilation():
    at = jax.jit(lambda r: r(9.0))
    curves = [
        jaxfh.Interpolator([0, 1], [1, 2], d=1, extrapolate=(v, v)) for v in (0.0, False, 1.0, True)
    ]
    assert_allclose([at(r) for r in curves], [0, np.nan, 1, 10], rtol=1e-13, atol=0)
    assert curves[0].extrapolate == (0.0, 0.0)


@pytest.mark.parametrize(("nodes", "queries"), [(np.float32, np.float64), (np.float64, np.float32)])
@pytest.mark.sample("float32-float64")
def test_a_query_that_rounds_to_an_end_is_inside(nodes, queries):
    x, t = np.linspace(0.1, 0.7, 17).astype(nodes), np.array([0.1, 0.7, 0.70001], queries)
    r = jaxfh.Interpolator(x, x.astype(float), extrapolate=False)
    g = jaxfh.GridInterpolator((x,), r.y, extrapolate=False)
    table = r.tabulate()
    for got in r(t), table(t), g(t[:, None]), g.on_grid(t), g.tabulate()(t[:, None]):
        assert_allclose(got, [0.1, 0.7, np.nan], rtol=0, atol=1e-7)
    assert_allclose(table.integrate(t[0], t), [0, 0.24, np.nan], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("method", "mode", "nodes", "queries"),
    [
        ("rational", False, np.float64, np.float32),
        ("local", False, np.float64, np.float32),
        ("local", (0.0, False), np.float32, np.float64),
        ("monotone", (0.0, 9.0), np.float64, np.float32),
    ],
)
@pytest.mark.sample("local-mode2-float32-float64")
def test_a_query_that_rounds_to_an_end_has_its_derivatives(method, mode, nodes, queries):
    ends = (0.7, 1.1) if nodes == np.float64 else (0.6, 1.3)  # so that both round outwards
    x, t = np.linspace(*ends, 21).astype(nodes), np.array(ends, queries)
    assert t[0] < x[0] and t[1] > x[-1]
    y, options = x.astype(float) ** 2, {"method": method, "extrapolate": mode, "d": 4}
    r = jaxfh.Interpolator(x, y, **options)
    curves = [r, r.tabulate(), lambda t, nu=0: jaxfh.interp(t, x, y, nu=nu, **options)]
    if method != "monotone":
        for g in (grid := jaxfh.GridInterpolator((x,), y, **options)), grid.tabulate():
            curves += [lambda t, nu=0, g=g: g((t,), (nu,))]
            curves += [lambda t, nu=0, g=g: g.on_grid(t, nu=(nu,))]
        band = jaxfh.standard_error(t, r, np.outer(y, y), nu=1)
        assert_allclose(band, 2 * t, rtol=1e-6, atol=0)

    def slopes(f):
        return jax.jvp(f, (t,), (np.ones_like(t),))[1]

    for got in jax.jit(lambda: [[f(t, 1), slopes(f), t * f(t, 2)] for f in curves])():
        assert_allclose(got, [2 * t] * 3, rtol=1e-6, atol=0)
    for area in r.antiderivative(), lambda t: r.integrate(1.0, t):
        assert_allclose(slopes(area), t**2, rtol=1e-6, atol=0)
        assert np.isnan(area(queries(np.nan)))


def test_an_axis_with_one_node_has_ends():
    g = jaxfh.GridInterpolator(([2.0], X), Y[None], extrapolate=False)
    for grid in g, g.tabulate():
        assert_allclose(grid([[2, 2], [2.1, 2]]), [1, np.nan], rtol=1e-13, atol=0)
        assert_allclose(grid.on_grid([2, 2.1], 2), [1, np.nan], rtol=1e-13, atol=0)


@pytest.mark.parametrize("kind", ["curve", "table", "integral", "grid", "grid table"])
def test_a_masked_loss_has_a_finite_gradient(kind):
    r = jaxfh.Interpolator(X, Y, extrapolate=False)
    g = jaxfh.GridInterpolator((X,), Y, extrapolate=False)
    f = {
        "curve": lambda y, t: r.with_values(y)(t),
        "table": lambda y, t: r.with_values(y).tabulate()(t),
        "integral": lambda y, t: r.with_values(y).antiderivative()(t),
        "grid": lambda y, t: g.with_values(y)(t[:, None]),
        "grid table": lambda y, t: g.with_values(y).tabulate()(t[:, None]),
    }[kind]
    gradient = jax.jit(jax.grad(lambda y: jnp.nansum(f(y, np.array([2.5, 7, -np.inf])))))(Y)
    # It is linear, and reproduces the line y = x.
    assert_allclose(gradient @ X, 2.625 if kind == "integral" else 2.5, rtol=0, atol=1e-11)


def test_traced_fill_values_act_as_in_jnp_interp():
    def ours(y):
        return jaxfh.interp(T, X, y, extrapolate=(2 * y[0], y.sum()))

    def theirs(y):
        return jnp.interp(T, X, y, left=2 * y[0], right=y.sum())

    for transform in lambda f: f, jax.jit, jax.jacrev, jax.jacfwd:
        y = jnp.asarray(Y + 1)
        assert_allclose(transform(ours)(y), transform(theirs)(y), rtol=0, atol=1e-14)


def test_a_fill_value_for_each_channel_or_member():
    y, below = np.float32([Y, 2 * Y]).astype(np.complex64), np.array([3j, np.inf])
    x, t = np.float32(X), np.float32([0, 2, 4, np.nan])

    def at(below, above, nu=0):
        return jaxfh.interp(t, x, y, axis=1, nu=nu, extrapolate=(below, above))

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        results = (
            at(below, [7, 7]),
            jax.jit(at)(below, 7),
            jax.vmap(at, (None, 0))(below, np.arange(8))[7],
        )
    for got in results:
        assert got.dtype == np.complex64
        assert_allclose(got, [[3j, 1, 7, np.nan], [np.inf, 2, 7, np.nan]], rtol=1e-13, atol=0)
    assert_allclose(at(below, "linear", 1)[:, :3], [[0, 0, -2], [0, 0, -4]], rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("fill", "message"),
    [
        (np.ones(3), r"extrapolate\[1\] has shape \(3,\).*each channel"),
        (1j, r"extrapolate\[1\] is complex"),
        (True, r"extrapolate\[1\].*must be static"),
    ],
)
def test_bad_fill_values(fill, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jax.jit(lambda fill: jaxfh.interp(T, X, np.c_[Y, Y], extrapolate=(0.0, fill)))(fill)


def test_objects_keep_their_fill_values_static():
    with pytest.raises(ValueError, match="Only the function interp"):
        jax.jit(lambda fill: jaxfh.Interpolator(X, Y, extrapolate=(fill, 0.0)))(1.0)
