"""Objects that earlier releases stored must open whole. All of them describe y = x³."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfh

STORED = Path(__file__).parent.parent / "stored"
X = np.array([2, 0, 1, 3, 4, 5])

# For each name: how to make it, how to use it, and what that gives.
CASES = {
    "interpolator": (lambda r: r, lambda r: r([1.5, 9]), [3.375, 125]),
    "table": (lambda r: r.tabulate(), lambda table: table([1.5, 9]), [3.375, 125]),
    "antiderivative": (lambda r: r.antiderivative(), lambda f: f([2, 6]), [4, 281.25]),
    "weights": (
        lambda r: jaxfh.weights(r.x, d=4, e=1),
        lambda w: jaxfh.evaluate(1.5, w, X**3),
        3.375,
    ),
    "grid": (
        lambda r: jaxfh.GridInterpolator((r.x, [0, 1]), np.outer(r.y, [0, 2])),
        lambda g: g([1.5, 0.5]),
        3.375,
    ),
}


def interpolator(y):
    return jaxfh.Interpolator(X, y, d=4, e=1, extrapolate="clamp")


@pytest.mark.parametrize("name", CASES)
def test_pickles_and_saved_leaves(name):
    make, use, expected = CASES[name]
    assert_allclose(use(pickle.loads((STORED / "0.1.0.pickle").read_bytes())[name]), expected)
    structure = jax.tree.structure(make(interpolator(0 * X)))
    with np.load(STORED / "0.1.0.npz") as saved:
        leaves = [saved[key] for key in saved if key.startswith(name)]
    assert_allclose(use(jax.tree.unflatten(structure, leaves)), expected)


def test_degree_choice():
    choice = pickle.loads((STORED / "0.1.0.pickle").read_bytes())["choice"]
    assert choice == jaxfh.DegreeChoice(4, 1, 0.5, 2.0)
