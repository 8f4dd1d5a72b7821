"""The Lebesgue function, its maximum, and the warning."""

import re

import exact
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfh

pytestmark = pytest.mark.quick


def reference(t, x, d, e):
    return np.abs(jaxfh.reference.interp(t, x, np.eye(len(x)), d=d, e=e)).sum(-1)


@pytest.mark.parametrize(("n", "d", "e"), [(60, 8, 3), (10, 10, 4), (30, 3, 0)])
def test_lebesgue_function(n, d, e):
    x = exact.nodes("jittered", n)
    t = np.concatenate([x, np.linspace(x[0] - 0.2, x[-1] + 0.2, 1000)])
    assert_allclose(
        jaxfh.lebesgue_function(t, x, d=d, e=e), reference(t, x, d, e), rtol=1e-11, atol=0
    )


@pytest.mark.parametrize(("kind", "d", "e"), [("equispaced", 12, 4), ("random", 3, 0)])
def test_lebesgue_constant(kind, d, e):
    x = exact.nodes(kind, 40)
    sampled = reference(x[:-1, None] + np.diff(x)[:, None] * np.linspace(0, 1, 301), x, d, e).max()
    assert 1 - 1e-9 < jaxfh.lebesgue_constant(x, d=d, e=e) / sampled < 1 + 1e-4


def test_lebesgue_constant_of_few_nodes():
    assert_allclose(
        [jaxfh.lebesgue_constant(np.arange(k)) for k in (1, 2, 3)], [1, 1, 1.25], rtol=1e-13, atol=0
    )


@pytest.mark.parametrize(
    "x",
    [
        exact.nodes("logarithmic", 64),
        exact.nodes("chebyshev", 64),
        exact.nodes("random", 5000),
        np.cumsum(np.repeat([1, 2, 4, 8], 11)),
        np.delete(np.arange(5000), range(3210, 3216)),
    ],
)
def test_the_choice_of_weights_needs_no_warning(x, recwarn):
    assert jaxfh.Interpolator(x, x, method="rational").chosen["balanced"]
    assert not recwarn.list


def remedy(caught):
    assert caught[0].filename == __file__
    d, e, balanced = re.search(
        r"Use d=(\d+), e=(\d+), balanced=(\w+)", str(caught[0].message)
    ).groups()
    return {"d": int(d), "e": int(e), "balanced": balanced == "True"}


@pytest.mark.parametrize(
    "x", [exact.nodes("logarithmic", 64), np.cumsum(np.repeat([1, 8, 64], 11))]
)
def test_warning_names_weights_that_do(x):
    with pytest.warns(jaxfh.ConditioningWarning, match="Lebesgue.*select_degrees") as caught:
        jaxfh.Interpolator(x, x, balanced=False)
    assert exact.lebesgue_estimate(x, **remedy(caught)) < 1e3


def test_warning_sees_the_poles_of_balanced_weights():
    x = np.cumsum(np.exp(3 * np.random.default_rng(0).normal(size=40)))
    with pytest.warns(jaxfh.ConditioningWarning, match="changes sign") as caught:
        jaxfh.Interpolator(x, x, balanced=True)
    assert exact.lebesgue_estimate(x, **remedy(caught)) < 1e8


def test_it_warns_where_nothing_helps():
    x = np.sort(np.r_[np.arange(30.0), 11 + 1e-14])
    with pytest.warns(jaxfh.ConditioningWarning, match="almost coincide"):
        jaxfh.Interpolator(x, x, method="rational")


@pytest.mark.parametrize("kind", ["equispaced", "jittered", "one-missing"])
def test_no_warning(kind, recwarn):
    for n in [*range(1, 30), 64, 3000]:
        jaxfh.weights(exact.nodes(kind, n))
    assert not recwarn.list


def test_chosen_degrees_have_a_higher_limit(recwarn):
    jaxfh.weights(exact.nodes("chebyshev", 64), d=12, e=4)
    assert not recwarn.list
    with pytest.warns(jaxfh.ConditioningWarning):
        jaxfh.weights(exact.nodes("logarithmic", 64), d=12, e=4)
