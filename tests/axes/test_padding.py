"""Nodes of +inf are padding: everything is as if their rows were not there."""

import diffrax
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh

X = np.r_[0:4, 3:9.0] ** 1.2
Y, T = np.exp(X / 9) + (np.arange(10) > 3), np.r_[-0.5, X[-1], np.linspace(0, 13, 20)]
LOCAL = {"method": "local"}


def padded(a, filler=np.inf):
    return np.r_[a, np.full((6, *a.shape[1:]), filler)]


@pytest.mark.parametrize("method", ["adaptive", "monotone", "linear"])
@pytest.mark.sample("linear")
def test_values_calculus_and_gradients(method):
    def everything(x, y):
        r = jaxfh.Interpolator(x, y, method=method)
        return r(T), r(T, 1), r.integrate(1, T), r.inverse(np.array([1.5, 9]))

    def loss(x, y):
        return jaxfh.interp(T, x, y, method=method) @ np.cos(T)

    expected, traced = np.concatenate(everything(X, Y)), jax.jit(everything)
    front = np.roll(padded(X), 6), np.roll(padded(Y, 7.0), 6)
    for x, y in (padded(X), padded(Y)), (padded(X[::-1]), padded(Y[::-1], np.nan)), front:
        for got in everything(x, y), traced(x, y):
            assert_allclose(np.concatenate(got), expected, rtol=1e-12, atol=1e-13)
        assert_allclose(
            jaxfh.reference.interp(T, x, y, method=method), expected[:22], rtol=1e-12, atol=0
        )
    gradients = jax.jit(jax.grad(loss, (0, 1)))
    for got, own in zip(gradients(padded(X), padded(Y)), gradients(X, Y), strict=True):
        assert_allclose(got[:10], own, rtol=1e-11, atol=1e-11)
        assert_array_equal(got[10:], 0)
    roots = jaxfh.Interpolator(padded(X), padded(Y), method=method).solve(Y[-1])
    assert_array_equal(roots, X[-1:])


def test_a_batch_with_any_amount_of_padding_and_one_query_each():
    x, counts = np.arange(40.0), np.array([0, 1, 2, 17, 40])
    xs = np.where(np.arange(40) < counts[:, None], x, np.inf)
    f = jax.vmap(lambda x, y: jaxfh.interp(20.5, x, y, extrapolate="clamp", **LOCAL))
    assert_allclose(f(xs, xs**2), [np.nan, 0, 1, 256, 20.5**2], rtol=1e-13, atol=0)


def test_concrete_values_on_traced_nodes():
    got = jax.jit(lambda x: jaxfh.interp(T, x, padded(Y), **LOCAL))(padded(X))
    assert_allclose(got, jaxfh.reference.interp(T, X, Y, **LOCAL), rtol=1e-12, atol=0)


@pytest.mark.slow
def test_basis_fit_and_grid():
    t, v = np.linspace(-0.2, 12.3, 60), np.linspace(0, 1, 4)

    def everything(x, y):
        r = jaxfh.fit(x, t, np.sin(t), **LOCAL)
        smooth = jaxfh.fit(x, t, np.sin(t), smoothing=3.0, **LOCAL)
        g = jaxfh.GridInterpolator((x, v), y[:, None] + 0 * v, period=(None, 1), **LOCAL)
        rest = r(T), smooth(T), g((T, 0.3)), g.tabulate().on_grid(T, 0.3)
        return jaxfh.basis(T, x, **LOCAL), rest

    (basis, rest), (own, expected) = everything(padded(X), padded(Y)), everything(X, Y)
    assert_allclose(basis, np.pad(own, ((0, 0), (0, 6))), rtol=0, atol=1e-12)
    assert_allclose(rest, expected, rtol=0, atol=1e-10)


def test_the_steps_that_diffrax_saves():
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, u, _: -u),
        diffrax.Tsit5(),
        *(0.0, 2.0, 0.1, 1.0),
        saveat=diffrax.SaveAt(t0=True, steps=True),
        max_steps=39,
    )
    assert np.isinf(solution.ts[-1])
    got = jaxfh.interp(1.234, solution.ts, solution.ys, **LOCAL)
    assert_allclose(got, np.exp(-1.234), rtol=1e-8, atol=0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        ([0, 1, np.inf], [0, 1, 2], {}, r"x\[2\] is inf.*padding, pass a piecewise method"),
        ([0, 1, np.inf], [0, 1, 2], LOCAL | {"period": 3}, r"x\[2\] is inf.*no period"),
        ([np.inf, np.inf], [0, 1], LOCAL, "at least one finite node"),
        ([0, np.nan, np.inf], [0, 1, 2], LOCAL, r"x\[1\] is nan"),
        ([-np.inf, 0, 1], [0, 1, 2], LOCAL, r"x\[0\] is -inf"),
        ([0, 1, np.inf], [0, np.inf, np.inf], LOCAL, r"y\[1\] is inf"),
    ],
)
def test_refusals(x, y, options, message):
    with pytest.raises(ValueError, match=message):
        jaxfh.Interpolator(x, y, **options)
