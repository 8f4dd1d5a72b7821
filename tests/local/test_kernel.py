"""The fast builds of the pieces and their gradients, beside autodiff of the plain formula."""

import jax
import numpy as np
import pytest
import wild
from numpy.testing import assert_allclose

import jaxfh
from jaxfh._api.registry import METHODS
from jaxfh._engine import sizes
from jaxfh._local import direct, joining

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize(
    ("axes", "count", "d", "method"),
    [((0, 0), 40, 12, "adaptive"), ((0, None), 9, 5, "local"), ((None, 0), 30, 12, "monotone")],
)
@pytest.mark.sample("native-axes1-9-5-local", "accelerator-axes1-9-5-local")
def test_tiles_of_members_with_and_without_repeats(kernel, monkeypatch, axes, count, d, method):
    monkeypatch.setattr(sizes, "KNOTS", 10 * count)
    monkeypatch.setattr(sizes, "ACCELERATOR_NODES", 10 * count)
    rng = np.random.default_rng(count)
    x = np.stack([wild.nodes(rng, count, repeats=i % 11 < 2) for i in range(23)])
    y, out = rng.normal(0.5, 1, (23, count, 2)).cumsum(1), rng.normal(size=(23, count - 1, 8, 2))
    x, y = (a[0] if axis is None else a for a, axis in zip((x, y), axes, strict=True))

    method = METHODS[method]
    rule = joining.Rule(d, method.traits, method.limiter, method.cut)

    def results(series, **options):
        def one(x, y, out):
            found, pullback = jax.vjp(lambda x, y: series(x, y, rule), x, y)
            return found, *pullback(out)

        return jax.jit(jax.vmap(one, (*axes, 0)), compiler_options=options)(x, y, out)

    plain = results(joining.series, xla_backend_optimization_level=0)
    for got, expected in zip(results(direct.series), plain, strict=True):
        size = np.abs(expected).max(tuple(range(1, expected.ndim)), keepdims=True)
        assert_allclose(got / size, expected / size, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "local"},
        {"method": "monotone", "d": 5},
        {"method": "adaptive", "d": 6, "period": 1.0},
        {"method": "local", "d": 3, "slopes": np.ones((200, 2))},
    ],
)
@pytest.mark.sample("options0")
def test_few_queries_build_the_same_pieces_as_a_table(monkeypatch, options):
    monkeypatch.setattr(sizes, "NEIGHBOURHOODS", 40)
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 0.99, 140)[np.r_[:140, rng.integers(0, 70, 59), 139]])
    t = np.r_[rng.random(30), x[:5], x[-5:] - 1e-4, -0.1, 1.1]
    y, out = rng.normal(0.5, 1, (200, 2)).cumsum(0), rng.normal(size=(len(t), 2))

    def results(f, *arrays, **options):
        def both(*arrays):
            found, pullback = jax.vjp(f, *arrays)
            return found, *pullback(out)

        return jax.jit(both, compiler_options=options)(*arrays)

    def by_table(x, y):
        return jaxfh.Interpolator(x, y, **options).tabulate()(t)

    expected = results(by_table, x, y, xla_backend_optimization_level=0)
    found = results(lambda x, y: jaxfh.interp(t, x, y, **options), x, y)
    if options == {"method": "local"}:  # fixed nodes have a kernel of their own
        found += results(lambda y: jaxfh.interp(t, x, y, **options), y)
        expected += expected[::2]
    for got, wanted in zip(found, expected, strict=True):
        if got.shape == x.shape:  # repeats move together
            got, wanted = (np.bincount(np.searchsorted(x, x), a) for a in (got, wanted))
        assert_allclose(got, wanted, rtol=0, atol=1e-11 * np.abs(wanted).max())


AWKWARD = {
    "a node at 0": (np.linspace(-1, 1, 41), None),
    "a period": (np.arange(41) / 41, 1.0),
    "doubling": (2.0 ** np.arange(41), None),
    "a gap": (np.r_[-30.0:1, 20:30], None),
}


@pytest.mark.parametrize("method", ["local", "adaptive", "monotone"])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.sample("False-local")
def test_the_gradient_of_one_query_in_every_interval(method, periodic):
    """Each query builds its piece from a block of nodes, and must read nothing beyond that."""
    x = np.stack([nodes for nodes, period in AWKWARD.values() if bool(period) == periodic])
    t, y = x[:, :-1] + 0.4 * np.diff(x), np.sin(np.linspace(-1, 1, 41))

    def gradients(t, x):
        def value(x, y):
            return jaxfh.interp(t, x, y, method=method, period=1.0 if periodic else None)

        return jax.grad(value, (0, 1))(x, y)

    each = jax.jit(jax.vmap(gradients))
    in_x, in_y = each(t.ravel(), x.repeat(40, 0))
    assert np.isfinite(in_x).all()
    assert_allclose(in_y.sum(1), 1, rtol=0, atol=1e-9)  # a constant added to y moves the curve
