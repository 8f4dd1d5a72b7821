"""What `interp` keeps between calls is bounded, and never changes a result."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfh
from jaxfh import _method
from jaxfh._api import recent
from jaxfh._inputs.options import GivenOptions

pytestmark = pytest.mark.quick

X = np.linspace(1, 2, 42)


@pytest.fixture(autouse=True)
def builds(monkeypatch):
    """Nothing is kept at first. The list has the number of nodes of each build."""
    seen, build = [], _method.arrange
    monkeypatch.setattr(_method, "arrange", lambda x, *a: seen.append(len(x)) or build(x, *a))
    recent._kept.clear()
    return seen


@pytest.mark.parametrize("method", ["rational", "local", "monotone"])
def test_the_same_nodes_are_built_once_and_writing_to_them_is_noticed(builds, method):
    x, y = X.copy(), X**2
    for nodes in x, list(x), jnp.asarray(x):
        assert_allclose(jaxfh.interp(1.3, nodes, y, method=method), 1.69, rtol=1e-14, atol=0)
    y *= 2
    assert_allclose(jaxfh.interp(1.3, x, y, method=method), 3.38, rtol=1e-14, atol=0)
    assert builds == [42]
    x -= 0.5
    assert_allclose(jaxfh.interp(1.3, x, y, method=method), 6.48, rtol=1e-14, atol=0)
    assert_allclose(jaxfh.interp(1.3, X, y, method=method), 3.38, rtol=1e-14, atol=0)
    x[3] = x[4] * np.nan
    with pytest.raises(ValueError, match=r"x\[3\] is nan"):
        jaxfh.interp(1.3, x, y, method=method)


def test_options_and_types_are_told_apart():
    y = np.cos(40 * X)
    for options in {}, {"d": 1}, {"d": 8}, {"d": 8, "e": 0}, {"period": 1.1}, {"method": "local"}:
        chosen = jaxfh.Interpolator(X, y, **options).chosen
        expected = jaxfh.reference.interp(1.01, X, y, **options | chosen)
        assert_allclose(jaxfh.interp(1.01, X, y, **options), expected, rtol=1e-13, atol=0)
    with pytest.raises(TypeError, match="d must be an integer"):
        jaxfh.interp(1.01, X, y, d=True)
    with jax.enable_x64(False):
        assert jaxfh.interp(1.01, X, y).dtype == np.float32
    assert jaxfh.interp(1.01, X, y).dtype == np.float64


def test_every_call_warns_at_its_own_line():
    x = np.r_[0:90, 110:200.0]
    for _ in range(2):
        with pytest.warns(jaxfh.ConditioningWarning, match="ill-conditioned") as caught:
            jaxfh.interp(1.3, np.geomspace(1, 1e6, 42), X, d=12)
        assert caught[0].filename == __file__
        jaxfh.interp(1.3, x, x, method="rational")
        with pytest.warns(jaxfh.ConditioningWarning, match="strays"):
            jaxfh.interp(1.3, x, np.sin(x / 30).round(2), method="rational")


def test_the_least_recently_used_nodes_go_first(builds, monkeypatch):
    monkeypatch.setattr(recent, "MOST_SETS", 2)
    monkeypatch.setattr(recent, "MOST_NODES", 30)
    for count in 5, 6, 5, 7, 5, 6, 31, 31, 6, 25, 6:
        recent.checked_nodes(X[:count], GivenOptions(None, None, None, None, "rational"))
        assert len(recent._kept) <= 2 and sum(a.x.size for a in recent._kept.values()) <= 30
    assert builds == [5, 6, 7, 6, 31, 31, 25, 6]


def test_nothing_that_is_kept_belongs_to_a_trace_or_to_the_caller():
    with jax.checking_leaks():
        traced = jax.jit(lambda y: jaxfh.interp(1.3, X, y))(X)
    assert_allclose([traced, jaxfh.interp(1.3, X, X)], 1.3, rtol=1e-14, atol=0)
    x = jnp.asarray(X + 1)
    before = jaxfh.interp(2.3, x, X)
    x.delete()
    assert_array_equal(jaxfh.interp(2.3, X + 1, X), before)
    for leaf in jax.tree.leaves([(a.x, a.prepared(X.dtype)) for a in recent._kept.values()]):
        leaf.delete()  # as a program does that deletes all of `jax.live_arrays()`
    assert_array_equal(jaxfh.interp(2.3, X + 1, X), before)


def test_threads_share_it(monkeypatch):
    monkeypatch.setattr(recent, "MOST_SETS", 3)
    shifts = np.arange(60) % 5 / 10
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda shift: jaxfh.interp(1.7, X + shift, X), shifts))
    assert_allclose(found, 1.7 - shifts, rtol=1e-14, atol=0)
