"""Pytree behaviour, batching, strict modes and memory."""

import contextlib
import pickle

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh

X, Y, T = np.linspace(0, 1, 14), exact.noise(14), np.array([0, 0.31, 1])


def expected(t=T, x=X, y=Y):
    return jaxfh.reference.interp(t, x, y, d=12, e=4)


def test_leaves_are_x_and_y_and_weights_cannot_go_stale():
    r = jaxfh.Interpolator(X[::-1], Y)
    assert (r.d, r.e) == (12, 4)
    assert_array_equal(jax.tree.leaves(r), [X[::-1], Y])
    moved = jax.tree.map(lambda a: a + 0.1 * a**2, r)
    assert_allclose(
        moved(T), expected(x=np.array(moved.x), y=np.array(moved.y)), rtol=0, atol=1e-12
    )
    assert "Interpolator(" in repr(jax.tree.map(lambda _: object(), r))
    with pytest.raises(AttributeError, match="immutable"):
        r.x = X


def test_later_writes_to_the_inputs_do_not_reach_it():
    x, y = X.copy(), Y.copy()
    r = jaxfh.Interpolator(x, y)
    x[:], y[:] = 0, 0
    assert_allclose(r(T), expected(), rtol=0, atol=1e-13)


def test_pickle():
    r = jaxfh.Interpolator(X, [Y, Y], d=5, e=2, axis=1, extrapolate="clamp")
    assert_array_equal(pickle.loads(pickle.dumps(r))(2 * T), r(2 * T))


@pytest.mark.slow
def test_built_returned_and_carried():
    batch = jax.jit(jax.vmap(jaxfh.Interpolator))(np.stack([X, 2 * X]), np.stack([Y, -Y]))
    want = [expected(), expected(x=2 * X, y=-Y)]
    assert_allclose(jax.vmap(lambda r: r(T))(batch), want, rtol=0, atol=1e-13)
    assert_allclose(jax.lax.map(lambda r: r(T), batch), want, rtol=0, atol=1e-13)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        batch(T)
    r = jaxfh.Interpolator(X, Y)
    _, out = jax.lax.scan(lambda r, _: (r.with_values(2 * r.y), r(T)), r, length=2)
    assert_allclose(out, [expected(), 2 * expected()], rtol=0, atol=1e-13)
    assert_allclose(jax.jit(r)(T), expected(), rtol=0, atol=1e-13)


def test_with_values_does_not_recompile(caplog):
    r = jaxfh.Interpolator(X, Y)
    r(T)
    with jax.log_compiles():
        assert_allclose(r.with_values(list(2 * Y))(T), 2 * expected(), rtol=0, atol=1e-13)
    assert "ompiling" not in caplog.text


@pytest.mark.parametrize("axes", [(1, None, None), (None, None, 1), (1, None, 1), (None, 1, None)])
@pytest.mark.sample("axes2")
def test_vmap_inside_and_outside_grad(axes):
    batches = [np.stack([T, T / 2], 1), np.stack([X, 1.5 * X], 1), np.stack([Y, Y**2], 1)]
    arguments = [b[:, 0] if axis is None else b for b, axis in zip(batches, axes, strict=True)]
    cases = [[a if a.ndim == 1 else a[:, i] for a in arguments] for i in range(2)]
    want = np.stack([expected(t, x, np.eye(14)).sum(0) for t, x, _ in cases])

    def total(t, x, y):
        return jaxfh.interp(t, x, y).sum()

    def everything(*arguments):
        outer = jax.grad(lambda *a: jax.vmap(total, axes)(*a).sum(), 2)(*arguments)
        inner = jax.vmap(jax.grad(total, 2), axes)(*arguments)
        return jax.vmap(jaxfh.interp, axes)(*arguments), inner, outer

    values, inner, outer = jax.jit(everything)(*arguments)
    assert_allclose(values, [expected(*case) for case in cases], rtol=0, atol=1e-13)
    assert_allclose(inner, want, rtol=0, atol=1e-13)
    assert_allclose(outer, want.sum(0) if axes[2] is None else want.T, rtol=0, atol=1e-13)


@pytest.mark.parametrize("eager", [False, True])
@pytest.mark.sample("False")
def test_strict_modes(eager):
    x, t = np.arange(6.0), np.array([0, 1, 2.5, 5])
    with contextlib.ExitStack() as modes:
        modes.enter_context(jax.debug_nans(True))
        modes.enter_context(jax.disable_jit(eager))
        modes.enter_context(jax.numpy_dtype_promotion("strict"))
        modes.enter_context(jax.numpy_rank_promotion("raise"))
        modes.enter_context(jax.check_tracer_leaks(not eager))  # it turns off JAX's caches

        def total(t, x, y):
            return jaxfh.interp(t, x, y, d=4, e=2, extrapolate="linear").sum()

        assert_allclose(jax.grad(total, (0, 1, 2))(t, x, x**2)[0], 2 * t, rtol=0, atol=1e-12)
        assert_allclose(
            jaxfh.interp(t, x, 1j * x**2, d=4, e=2, extrapolate=False),
            1j * t**2,
            rtol=1e-13,
            atol=0,
        )
        assert_allclose(jaxfh.interp(np.float32(2), x, x**2), 4, rtol=1e-13, atol=0)
        assert jaxfh.lebesgue_constant(x, d=4, e=2) > 1


def temporaries(f, *shapes):
    arguments = [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes]
    return jax.jit(f).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def loss(t, x, y):
    return (jaxfh.interp(t, x, y) ** 2).sum()


@pytest.mark.parametrize(
    "f",
    [
        jax.vmap(jaxfh.interp, (0, None, None)),
        jax.value_and_grad(loss, 0),
        jax.value_and_grad(loss, 1),
        jax.value_and_grad(loss, 2),
        lambda t, x, y: jax.jvp(lambda y: jax.grad(loss, 2)(t, x, y), (y,), (x,)),
    ],
    ids=["vmap", "t", "x", "y", "hvp"],
)
@pytest.mark.sample("y")
@pytest.mark.usefixtures("on_cpu")
def test_memory_is_linear(f):
    m, n = 2**16, 1024
    assert temporaries(f, (m,), (n + 1,), (n + 1,)) < 512 * (m + n)


@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
def test_memory_with_many_channels_and_for_the_lebesgue_constant():
    m, n, channels = 2**16, 4096, 32
    gradient = jax.grad(lambda *a: jax.vmap(loss, (0, None, None))(*a).sum(), 2)
    assert temporaries(gradient, (m,), (n + 1,), (n + 1, channels)) < 64 * channels * (m + n)
    assert temporaries(jaxfh.lebesgue_constant, (100_000,)) < 2048 * 100_000


@pytest.mark.slow
def test_strict_modes_beyond_the_core():
    x, t = np.arange(6.0), np.linspace(0, 5, 1200)
    with (
        jax.debug_nans(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
    ):
        r = jaxfh.fit(x, t, t**2, d=4, e=2, extrapolate="rational")
        assert_allclose(
            jax.jit(lambda r: r.tabulate()(t + 0.5))(r), (t + 0.5) ** 2, rtol=1e-13, atol=0
        )
        assert_allclose(r.integrate(0, 6), 72, rtol=1e-13, atol=0)
        assert_allclose(
            jaxfh.GridInterpolator((x, x), np.outer(x, x))([1.5, 2]), 3, rtol=1e-13, atol=0
        )
        assert jaxfh.standard_error(1.0, r, jaxfh.fit_covariance(x, t, d=4, e=2, sigma=1)) < 1


@pytest.mark.parametrize("method", ["rational", "local", "monotone"])
@pytest.mark.sample("local")
def test_what_an_object_makes_can_be_donated(method):
    x, t = jnp.linspace(0, 1, 9), np.linspace(0, 1, 100)
    r = jaxfh.Interpolator(x, x**2, method=method, d=2)
    table, consume = (
        r.tabulate(),
        jax.jit(lambda a: jax.tree.map(jnp.negative, a), donate_argnums=0),
    )
    makers, curves = [r.tabulate, r.antiderivative, table.antiderivative], [r, table]
    if method != "monotone":
        g = jaxfh.GridInterpolator((x,), r.y, method=method, d=2)
        makers += [g.tabulate, lambda: jaxfh.weights(x, d=2)]
        curves += [lambda t: g((t,)), lambda t: g.tabulate()((t,))]
    before = [f(t) for f in curves]
    for make in makers * 2:
        consume(made := make())
        assert all(leaf.is_deleted() for leaf in jax.tree.leaves(made) if leaf.size)
    assert_allclose([f(t) for f in curves], before, rtol=0, atol=0)


def test_a_vmap_over_queries_around_one_over_values():
    """The kernel takes the members first, so its result must be put back in this order."""
    t, y = np.array([0.1, 0.5, 0.8]), np.stack([Y, Y**2])
    of_members = jax.vmap(lambda t, y: jaxfh.interp(t, X, y), (None, 0))
    got = jax.jit(jax.vmap(of_members, (0, None)))(t, y)
    assert_allclose(got, expected(t, y=y.T), rtol=0, atol=1e-13)
