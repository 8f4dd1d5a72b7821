"""Every public entry point, under every transformation and strict mode, against the plain formula.

Each is linear in y, so that the plain formula on the unit vectors gives its whole matrix.
"""

import contextlib

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfh
from jaxfh._inputs.options import Scheme
from jaxfh._rational import candidates, quotient

OPTIONS = {"d": 3, "e": 1, "balanced": True}
X, Y = np.cumsum(1.2 ** np.arange(8)), exact.noise(2, 8)
T = np.stack([np.r_[X[0], np.linspace(1.5, 15, 10), X[-1]], np.linspace(2, 16, 12)])
R = jaxfh.Interpolator(X, Y[0], extrapolate="linear", **OPTIONS)
C = jaxfh.Interpolator(X, Y[0], d=3, balanced=True, period=18)
G = jaxfh.GridInterpolator((X,), Y[0], extrapolate="clamp", **OPTIONS)
L = jaxfh.Interpolator(X, Y[0], method="local", d=2)
PADDED = jaxfh.Interpolator(np.pad(X, (0, 4), "edge"), np.zeros(12), method="local", d=2)
H = jaxfh.GridInterpolator((X,), Y[0], method="local", d=2)
W = jaxfh.weights(X, **OPTIONS)


def rows(t, scheme=Scheme(**OPTIONS)):  # noqa: B008
    w = candidates.build(X, scheme)
    return quotient.basis(w, quotient.place(w, t))


def local_rows(t):
    return jaxfh.reference.interp(t, X, np.eye(8), **L.chosen)


def one_by_one(t, y):
    """With values that change from step to step, so that each builds only its own piece."""
    return jax.lax.map(lambda t: PADDED.with_values(y[np.minimum(range(12), 7)] * (t / t))(t), t)


def integrals(t):
    points, weights = np.polynomial.legendre.leggauss(30)
    lengths = np.diff(np.minimum(X, t[:, None]))[..., None] / 2
    return np.einsum("tik,tikj->tj", lengths * weights, rows(X[:-1, None] + lengths * (points + 1)))


def fitted(t):
    return np.linalg.pinv(rows(t))[np.arange(12) % 8] @ rows(t)


ENTRIES = {
    "interp": (lambda t, y: jaxfh.interp(t, X, y, **OPTIONS), rows),
    "evaluate": (lambda t, y: jaxfh.evaluate(t, W, y), rows),
    "basis": (lambda t, y: jaxfh.basis(t, X, **OPTIONS) @ y, rows),
    "periodic": (lambda t, y: C.with_values(y)(t), lambda t: rows(t, Scheme(3, 0, True, 18))),
    "table": (lambda t, y: R.with_values(y).tabulate().derivative(0)(t), rows),
    "integrate": (lambda t, y: R.with_values(y).integrate(X[0], t), integrals),
    "antiderivative": (lambda t, y: R.with_values(y).antiderivative()(t), integrals),
    "grid": (lambda t, y: G.with_values(y)((t,)), rows),
    "on_grid": (lambda t, y: G.with_values(y).on_grid(t), rows),
    "grid table": (lambda t, y: G.with_values(y).tabulate(32)((t,)), rows),
    "local": (lambda t, y: L.with_values(y)(t), local_rows),
    "local, one by one": (one_by_one, local_rows),
    "local basis": (lambda t, y: jaxfh.basis(t, X, **L.chosen) @ y, local_rows),
    "local grid table": (lambda t, y: H.with_values(y).tabulate()((t,)), local_rows),
    "fit": (lambda t, y: jnp.resize(jaxfh.fit(X, t, R.with_values(y)(t), **OPTIONS).y, 12), fitted),
}


@contextlib.contextmanager
def strictly():
    with (
        jax.debug_nans(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
    ):
        yield


@pytest.mark.parametrize("name", ENTRIES)
@pytest.mark.sample(
    "interp",
    "evaluate",
    "basis",
    "periodic",
    "table",
    "integrate",
    "grid",
    "on_grid",
    "local",
    "local, one by one",
    "local basis",
    "local grid table",
)
def test_transformations(name):
    f, matrix = ENTRIES[name]
    matrices = np.stack([matrix(t) for t in T])

    def everything(t, y):
        batched = jax.checkpoint(lambda y: jax.vmap(f)(t, y))
        out, tangent = jax.jvp(batched, (y,), (y * y,))
        return out, tangent, *jax.linear_transpose(lambda y: jax.vmap(f)(t, y), y)(t)

    with strictly():
        out, tangent, transposed = jax.jit(everything)(T, Y)
    assert_allclose(
        [out, tangent], np.einsum("btj,kbj->kbt", matrices, [Y, Y * Y]), rtol=0, atol=1e-9
    )
    assert_allclose(transposed, np.einsum("btj,bt->bj", matrices, T), rtol=0, atol=1e-8)


@pytest.mark.parametrize("period", [None, 18])
@pytest.mark.parametrize("method", ["rational", "local"])
@pytest.mark.sample("rational-None")
def test_the_transpose_of_tables_on_fixed_nodes(method, period):
    """Their series are a product with a matrix that is kept."""
    r = jaxfh.Interpolator(X, Y[0], method=method, d=3, period=period)

    def uses(y):
        curve = r.with_values(y)
        return curve.integrate(1.0, 9.0) + curve.antiderivative()(3.0) + curve.tabulate()(5.0, 1)

    (got,) = jax.jit(jax.linear_transpose(uses, Y[0]))(1.0)
    assert_allclose(got, uses(np.eye(8)), rtol=0, atol=1e-12)


def assert_no_transpose(f, point):
    cotangent = jax.eval_shape(f, point)
    with pytest.raises(ValueError, match="not linear in the argument"):
        jax.eval_shape(jax.linear_transpose(f, point), cotangent)


@pytest.mark.parametrize("name", ENTRIES)
def test_no_transpose_in_the_queries(name):
    assert_no_transpose(lambda t: ENTRIES[name][0](t, Y[0]), T[0])


M = jaxfh.Interpolator(np.arange(40.0), np.arange(40.0), method="monotone", d=2)
NONLINEAR = {
    "monotone": (lambda y: M.with_values(y)(T), M.y),
    "monotone, one query": (lambda y: M.with_values(y)(2.5), M.y),
    "monotone integral": (lambda y: M.with_values(y).integrate(1, T), M.y),
    "nodes": (lambda x: jaxfh.interp(T, x, Y[0], **OPTIONS), X),
    "local nodes": (lambda x: jaxfh.interp(T, x, Y[0], method="local"), X),
    "slope": (lambda t: jax.grad(R)(t), 2.5),
    "product": (lambda y: jax.grad(lambda x: jaxfh.interp(2.5, x, y, d=2) ** 2 / 2)(X), Y[0]),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_no_transpose_of_what_is_not_linear(name):
    assert_no_transpose(*NONLINEAR[name])


@pytest.mark.parametrize("r", [R, L], ids=["rational", "local"])
@pytest.mark.sample("local")
def test_derivatives_that_are_linear_in_y_have_a_transpose(r):
    def of_loss(y):
        return jax.grad(lambda y: (a := r.with_values(y)(T[0])) @ a / 2)(y)

    def in_nodes(y):
        return jax.grad(lambda x: jaxfh.interp(T[0], x, y, **r.chosen).sum())(X)

    for f in (of_loss, in_nodes) if r is R else (of_loss,):
        (got,) = jax.jit(jax.linear_transpose(f, Y[0]))(Y[1])
        assert_allclose(got @ Y[0], Y[1] @ jax.jit(f)(Y[0]), rtol=1e-12, atol=0)


@pytest.mark.parametrize("name", ENTRIES)
def test_device_arrays_under_the_transfer_guard(name):
    f, matrix = ENTRIES[name]
    t, y = jax.device_put((T[0], Y[0]))
    if name == "integrate":  # its NumPy limit would be the caller's own transfer
        f = lambda t, y, a=t[0]: R.with_values(y).integrate(a, t)  # noqa: E731
    if name == "local, one by one":  # an eager loop would move its own constants
        f = jax.jit(f)
    if name == "fit":
        observed = R(t)
        f = lambda t, y: np.resize(jax.device_get(jaxfh.fit(X, t, observed, **OPTIONS).y), 12)  # noqa: E731
    with jax.transfer_guard("disallow"):
        out = f(t, y)
    assert_allclose(out, matrix(T[0]) @ Y[0], rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ENTRIES)
def test_export_with_any_number_of_queries(name):
    f, matrix = ENTRIES[name]
    t = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m"), float)
    exported = jax.export.export(jax.jit(jax.value_and_grad(lambda y, t: f(t, y).sum())))(Y[0], t)
    total, gradient = jax.export.deserialize(exported.serialize()).call(Y[0], T[1])
    assert_allclose(gradient, matrix(T[1]).sum(0), rtol=0, atol=1e-9)
    assert_allclose(total, gradient @ Y[0], rtol=0, atol=1e-9)


def test_a_symbolic_number_of_nodes_is_refused():
    x = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    with pytest.raises(TypeError, match="fixed number of nodes"):
        jax.export.export(jax.jit(lambda x: jaxfh.interp(0.5, x, x)))(x)


def test_objects_are_serialised_as_arguments():
    r = jaxfh.Interpolator(X, Y[0], d=1, extrapolate=(0.0, -np.inf))
    g = jaxfh.GridInterpolator((X,), Y[0], d=1, extrapolate=[(False, 0.0)])
    objects = r, r.tabulate(), r.antiderivative(), r.derivative(), W, g, g.tabulate(), C
    objects += L, L.tabulate(), H.tabulate()
    exported = jax.export.export(jax.jit(lambda objects: objects[1](T[0] - 1)))(objects)
    restored = jax.export.deserialize(exported.serialize())
    assert restored.in_tree == exported.in_tree
    assert_allclose(restored.call(objects), r(T[0] - 1), rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", ["interp", "table", "grid", "fit", "local"])
@pytest.mark.sample("interp", "table")
def test_float64_inside_a_float32_program(name):
    f, matrix = ENTRIES[name]

    @jax.jit
    def narrow(y):
        with jax.enable_x64(True):
            return f(jnp.asarray(T[0]), y.astype(jnp.float64)).astype(jnp.float32)

    with jax.enable_x64(False):
        assert_allclose(narrow(np.float32(Y[0])), matrix(T[0]) @ Y[0], rtol=0, atol=1e-5)


@pytest.mark.slow
def test_the_input_checks_move_nothing_implicitly():
    x, y, whole = jax.device_put((X, Y[0], np.arange(8)))
    with jax.transfer_guard("disallow"):
        r = jaxfh.Interpolator(whole, x)
        results = r.inverse(x), r.solve(jax.device_put(X[3])), jaxfh.lebesgue_function(x, x)
        covariance = jaxfh.fit_covariance(whole, whole, sigma=2)
        band = jaxfh.standard_error(whole, r, covariance)
        choice = jaxfh.select_degrees(x, y)
    for got, expected in zip((*results, band), (np.arange(8), [3], 1, 2), strict=True):
        assert_allclose(got, expected, rtol=0, atol=1e-12)
    assert choice == jaxfh.select_degrees(X, Y[0])


@pytest.mark.parametrize("name", ["periodic", "table", "grid", "fit"])
def test_debug_nans_reports_a_nan(name):
    y = jnp.asarray(np.r_[np.nan, Y[0, 1:]])
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="nan"):
        jax.jit(ENTRIES[name][0])(T[0], y)


def test_debug_modes_report_what_a_kernel_itself_makes():
    r = jaxfh.Interpolator([0, 1], [0, 1e300])
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="nan"):
        jaxfh.Interpolator([0, 1], [0, 1], period=2)(np.inf)
    with jax.debug_infs(True), pytest.raises(FloatingPointError, match="inf"):
        r(1e9)


@pytest.mark.slow
def test_python_numbers_without_jit():
    """This is how `debug_nans` runs a call again, to find where a NaN came from."""
    line = jaxfh.Interpolator([0, 1], [0, 1], d=1, extrapolate="clamp")
    table, grid = line.tabulate(), jaxfh.GridInterpolator((line.x,), line.y, d=1)
    area, spline = table.antiderivative(), grid.tabulate()
    with jax.disable_jit():
        got = [line(0.5), line.inverse(0.5), table(0.5), table.inverse(0.5), area(1.0)]
        got += [table.integrate(0.0, 1.0), area.inverse(0.125), jaxfh.basis(0.5, line.x)[0]]
        got += [grid((0.5,)), grid.on_grid(0.5), spline((0.5,)), spline.on_grid(0.5)]
        got += [jaxfh.fit([0], 0.5, 0.5).y[0], jaxfh.standard_error(0.0, line, np.eye(2) / 4)]
    assert_allclose(got, 0.5, rtol=1e-13, atol=0)


def test_an_export_of_an_earlier_release_takes_todays_objects(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(jaxfh.Interpolator, "_static", jaxfh.Interpolator._static[:-1])
        stored = jax.export.export(jax.jit(lambda r: 2 * r.y))(R).serialize()
    assert_allclose(jax.export.deserialize(stored).call(R), 2 * Y[0], rtol=1e-13, atol=0)
