"""Input as people bring it."""

import os
import subprocess
import sys

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh

X, Y = np.arange(6.0), exact.noise(6)


def test_integer_nodes():
    x = 900 * np.arange(97)
    out = jaxfh.interp(450, x, np.sin(x / 7000), d=6)
    assert out.dtype == np.float64
    assert_allclose(out, np.sin(450 / 7000), rtol=0, atol=1e-7)


@pytest.mark.parametrize(("x", "d"), [(900 * np.arange(97), 12), (np.linspace(0, 1e-5, 21), 8)])
def test_float32(x, d):
    x = x.astype(np.float32)
    y, t = np.sin(3 * x / x[-1]), (x[1:] + x[:-1]) / 2
    r = jaxfh.Interpolator(x, y, d=d)
    assert r(t).dtype == r(0.0).dtype == r(0).dtype == np.float32
    assert_allclose(r(t), jaxfh.reference.interp(t, x, y, d=d, e=4), rtol=0, atol=5e-6)
    assert_allclose(jax.jit(lambda r: r(t))(r), r(t), rtol=0, atol=5e-6)


def test_wider_queries_get_wider_weights():
    x, y, t = exact.nodes("jittered", 9).astype(np.float32), np.float32(exact.noise(10)), X / 5
    expected = jaxfh.reference.interp(t, x, y, d=9, e=4)
    assert_allclose(jaxfh.evaluate(t, jaxfh.weights(x), y), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize(("setting", "dtype"), [("0", "float32"), ("", "float64")])
@pytest.mark.slow
def test_import_enables_float64_unless_told_not_to(setting, dtype):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    environment |= {"JAX_ENABLE_X64": setting} if setting else {}
    code = "import jaxfh; r = jaxfh.interp(1.5, [0, 1, 2], [0, 1, 4]); print(r.dtype, f'{r:.4f}')"
    command = [sys.executable, "-W", "error::UserWarning", "-c", code]
    assert subprocess.check_output(command, env=environment, text=True).split() == [dtype, "2.2500"]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_shuffled_nodes(wrap):
    x, y, t = exact.nodes("jittered", 15), exact.noise(16), np.array([0.1, 1.0])
    order = np.random.default_rng(0).permutation(16)
    matrix = jaxfh.reference.interp(t, x, np.eye(16), d=12, e=4)

    def both(x, y):
        r = jaxfh.Interpolator(x, 0 * y, method="rational")
        return r.with_values(y)(t), jax.grad(lambda y: r.with_values(y)(t)[0])(y)

    values, gradient = wrap(both)(x[order], y[order])
    assert_allclose(values, matrix @ y, rtol=0, atol=1e-13)
    assert_allclose(gradient, matrix[0, order], rtol=0, atol=1e-13)


def test_small_cases():
    assert_allclose(jaxfh.interp([0.5, 4], [0, 1, 3], [0, 1, 9]), [0.25, 15], rtol=1e-13, atol=0)
    x = np.linspace(0, 1, 11)
    r = jaxfh.Interpolator(x, 2 + np.sin(x))
    slope = exact.derivative([0.3], x, 2 + np.sin(x), 10, 4, 1)[0]
    assert_allclose(r(0.3, nu=1), slope, rtol=0, atol=3 * exact.tolerance(x, 10, 4, 1))
    assert_array_equal(r(np.array([5e-324, -5e-324, 1e-300])), 2)
    adjacent = 1 + exact.EPS * np.arange(6)
    assert_array_equal(jaxfh.interp(adjacent, adjacent, Y), Y)


def test_shapes():
    y, t = exact.noise(2, 6, 3) + 1j * exact.noise(2, 6, 3, seed=1), 5 * exact.noise(4, 5) ** 2
    expected = jaxfh.reference.interp(t, X, y.swapaxes(0, 1), d=5, e=0).transpose(2, 0, 1, 3)
    assert_allclose(jaxfh.interp(t, X, y, axis=-2), expected, rtol=0, atol=1e-13)
    assert jaxfh.interp(np.zeros((0, 4)), X, y, axis=1).shape == (2, 0, 4, 3)
    assert jaxfh.interp([], X, Y).shape == (0,)
    assert jaxfh.interp(t, X, np.zeros((6, 0))).shape == (4, 5, 0)
    assert_array_equal(jax.grad(lambda y: jaxfh.interp([], X, y).sum())(Y), 0)


@pytest.mark.parametrize("mode", [True, False, "clamp", "linear"])
def test_nan_query_spoils_only_itself(mode):
    assert_array_equal(jaxfh.interp([1, np.nan, 2], X, Y, extrapolate=mode), [Y[1], np.nan, Y[2]])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"x": [0, 1, 2, 3, 1, 5]}, ValueError, r"x\[1\] and x\[4\].*Remove"),
        ({"x": [0, 1, np.inf, 3, 4, 5]}, ValueError, r"x\[2\] is inf"),
        ({"x": 2**60 + np.arange(6) * 1001}, ValueError, r"x\[1\].*origin"),
        ({"x": X + 0j}, TypeError, "x is complex"),
        ({"x": np.arange(6).astype("datetime64[s]")}, TypeError, "x has dtype.*timedelta64"),
        ({"x": X[:, None]}, ValueError, "x has shape"),
        ({"x": [], "y": []}, ValueError, "at least one node"),
        ({"x": list("012345")}, TypeError, "x has dtype"),
        ({"y": np.where(X == 3, np.nan, Y)}, ValueError, r"y\[3\] is nan"),
        ({"y": np.ma.masked_equal(X, 2)}, ValueError, r"y\[2\] is masked"),
        ({"y": [np.ma.masked_equal([1, k], 4) for k in range(6)]}, ValueError, r"y\[4\]\[1\]"),
        ({"y": Y[:5]}, ValueError, "y has shape.*must be 6"),
        ({"y": [[1, 2], [3]] * 3}, ValueError, "y is not a rectangular"),
        ({"y": [1, 2, None, 4, 5, 6]}, TypeError, "y has dtype"),
        ({"t": 1j}, TypeError, "t is complex"),
        ({"t": np.ma.masked_equal(X, 0)}, ValueError, r"t\[0\] is masked"),
        ({"d": 6}, ValueError, "d = 6.*between 0 and 5"),
        ({"d": -1}, ValueError, "d = -1"),
        ({"d": 2.0}, TypeError, "d must be an integer"),
        ({"d": True}, TypeError, "d must be an integer"),
        ({"x": np.arange(99), "y": np.arange(99), "d": 65}, ValueError, "between 0 and 64"),
        ({"d": 2, "e": 3}, ValueError, "e = 3"),
        ({"nu": -1}, ValueError, "nu = -1"),
        ({"nu": 0.5}, TypeError, "nu must be"),
        ({"axis": 1}, ValueError, "axis = 1"),
        ({"extrapolate": "periodic"}, ValueError, "extrapolate = 'periodic'"),
        ({"extrapolate": None}, ValueError, "extrapolate = None"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        jaxfh.interp(**{"t": 0.5, "x": X, "y": Y, **change})


def test_bad_input_elsewhere():
    r = jaxfh.Interpolator(X, Y)
    with pytest.raises(ValueError, match="y has shape"):
        r.with_values(Y[:5])
    with pytest.raises(TypeError, match=r"nu is traced.*static"):
        jax.jit(r)(0.5, 1)
    with pytest.raises(TypeError, match=r"jaxfh\.weights"):
        jaxfh.evaluate(0.5, X, Y)
    with pytest.raises(ValueError, match="repeated"):
        jax.jit(lambda y: jaxfh.interp(0.5, X // 2, y))(Y)
    with pytest.raises(ValueError, match="distinct"):
        jaxfh.reference.interp(0.5, X // 2, Y, d=1, e=0)


@pytest.mark.parametrize(("d", "mode"), [(0, "clamp"), (5, True)])
def test_traced_bad_nodes_give_nan(d, mode):
    def at(t, x, y):
        return jaxfh.interp(t, x, y, d=d, extrapolate=mode)

    @jax.jit
    def everything(t, x):
        return at(t, x, Y), jax.grad(at, (0, 1, 2))(t, x, Y)

    for bad in 1, np.nan, np.inf:
        for t in -1.0, 0.0, 2.5:
            leaves = jax.tree.leaves(everything(t, np.where(X == 4, bad, X)))
            assert all(np.isnan(leaf).all() for leaf in leaves)


@pytest.mark.parametrize("count", [1, 3, 9000])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_traced_value_that_is_not_finite_spoils_all_of_its_channel(count, channels):
    at, y = jax.jit(lambda t, y: jaxfh.interp(t, X, y)), jnp.tile(X[:, None], channels)
    for bad, place in (np.nan, 4.0), (np.inf, 4.0), (np.inf, 2.0), (-np.inf, 0.3):
        expected = np.tile([np.nan, place, place][:channels], (count, 1))
        assert_allclose(
            at(np.full(count, place), y.at[2, 0].set(bad)), expected, rtol=0, atol=1e-13
        )


@pytest.mark.parametrize(
    "f",
    [
        lambda t, x, y: jaxfh.interp(t, x, y, d=2),
        lambda t, x, y: jaxfh.Interpolator(x, y, d=2).tabulate()(t),
        lambda t, x, y: jaxfh.Interpolator(x, y, d=2).antiderivative()(t),
        lambda t, x, y: jaxfh.GridInterpolator((x,), y, d=2).on_grid(t),
        lambda t, x, y: jaxfh.GridInterpolator((x,), y, d=2).tabulate()((t,)),
    ],
    ids=["curve", "table", "antiderivative", "grid", "grid table"],
)
@pytest.mark.sample("curve", "table", "grid")
def test_gradients_with_no_channels(f):
    t, x, y = np.linspace(0, 1, 3300), np.linspace(0, 1, 20), np.zeros((20, 0))
    for wrt in 0, 1, 2:
        gradient = jax.jit(jax.grad(lambda *arrays: f(*arrays).sum(), wrt))(t, x, y)
        assert_array_equal(gradient, 0 * (t, x, y)[wrt])


def test_an_infinite_value_spoils_its_channel_of_tables_and_grids():
    r = jaxfh.Interpolator(X, Y, d=2).with_values(np.c_[np.where(X == 2, np.inf, X), X])
    g = jaxfh.GridInterpolator((X,), Y, d=2).with_values(r.y)
    t = np.array([0.3, 2, 4])
    for got in r.tabulate()(t), g((t,)), g.on_grid(t), g.tabulate()((t,)):
        assert_allclose(got, np.c_[t * np.nan, t], rtol=0, atol=1e-13)
