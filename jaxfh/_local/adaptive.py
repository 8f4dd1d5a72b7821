"""The adaptive method: each Taylor series, cut where the data stop it converging.

An asymptotic series is best ended at its smallest term. So each even degree gets an estimate of
its error, from the terms at which it ends, and a weight that is one over that. A step is kept by
the share of the weight that lies on the degrees which include it.

The constants were tuned on the tables of benchmarks/adaptive_survey.py.
"""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from jaxfh._curves.curve import Traits
from jaxfh._engine.arrays import A, add, dot, namespace, ratio
from jaxfh._engine.pytrees import PyTree
from jaxfh._local.method import LocalNodes
from jaxfh._local.taylor import Cut

_GROWTH = 1.5  # of an estimate with each degree, so that terms must fall faster than that
_NONE, _ALL = 0.05, 0.8  # the shares at which a step is gone, and whole
_MOST_GAIN = 1e4
_FAVOUR = 300.0  # of the highest degree, if no term is above rounding


def _around(a: A) -> list[A]:
    """For each even degree, the entries of the step before, its own, and the next two; or 0."""
    padded = namespace(a).pad(a, [(0, 2 - len(a) % 2), *[(0, 0)] * (a.ndim - 1)])
    pairs = padded.reshape(len(a) // 2 + 1, 2, *a.shape[1:])
    return [pairs[:-1, 0], pairs[:-1, 1], pairs[1:, 0], pairs[1:, 1]]


def _degrees(gains: A) -> np.ndarray:
    even = np.arange(2, len(gains) + 1, 2, dtype=gains.dtype)
    return even.reshape(-1, *[1] * (gains.ndim - 1))


def _errors(gains: A, squares: A) -> A:
    """The square of each estimate. A step counts for more than its term if it amplifies noise."""
    xp, degrees = namespace(gains, squares), _degrees(gains)
    before, *sizes = _around(squares * xp.minimum(gains, _MOST_GAIN) ** 3)
    *_, last, highest = (a == 0 for a in _around(gains))
    # A degree with no step ahead looks back, since symmetry may make its own term 0.
    errors = (add(sizes) + xp.where(last & (degrees > 4), before / 4, 0)) * _GROWTH ** (2 * degrees)
    return xp.where(highest, errors * _FAVOUR**2, errors)


def _sums(gains: A, weights: A) -> A:
    """For each step, the weight of the degrees that include it. The highest includes all."""
    xp, degrees = namespace(gains, weights), _degrees(gains)
    _, missing, _, highest = (a == 0 for a in _around(gains))
    own: A = xp.where(highest & ~(missing & (degrees > 2)), weights, 0)
    top = _FAVOUR * add([*own])
    weights = xp.where(degrees == degrees.max(), top[None], xp.where(highest, 0, weights))
    includes = np.minimum(np.arange(len(gains)) + 1, degrees.max())[:, None] <= degrees.ravel()
    sums = dot(includes.astype(gains.dtype), weights.reshape(len(weights), -1))
    return sums.reshape(len(gains), *weights.shape[1:])


def _scaled(differences: A, size: A, maps: Sequence[Partial]) -> A:
    xp, eps, (errors, sums) = namespace(differences), np.finfo(size.dtype).eps, maps
    relative = differences * (1 / size)
    squares = xp.maximum(relative * relative / eps - 64 * eps, 0)  # less what rounding may give
    found = sums(1 / xp.sqrt(errors(squares) + eps))
    z = xp.clip((ratio(found, found[:1]) - _NONE) / (_ALL - _NONE), 0, 1)
    return differences * (z * z * (3 - 2 * z))


_scaled_by_jax = jax.custom_jvp(_scaled)


def _tangent(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The size cancels in the derivative in y, which would else leave the range for tiny values."""
    differences, size, maps = primals
    fixed = [isinstance(a, SymbolicZero) for a in jax.tree.leaves(tangents[2])]
    steps = jax.tree.map(
        lambda a, b: jnp.zeros_like(a) if isinstance(b, SymbolicZero) else b,
        primals,
        tuple(tangents),
    )
    point = differences / size, jnp.ones_like(size)
    out = jax.jvp(lambda a, b: _scaled(a, b, maps), point, steps[:2])[1]
    if not all(fixed):
        out += jax.jvp(lambda maps: _scaled(differences, size, maps), [maps], [steps[2]])[1]
    return _scaled_by_jax(*primals), out


_scaled_by_jax.defjvp(_tangent, symbolic_zeros=True)


def _kept(differences: A, y: A, maps: Sequence[Partial]) -> A:
    """The `differences` of the Taylor steps, each scaled by the part of it that is kept."""
    xp = namespace(differences)
    size = (xp.abs(y) + 16 * add(list(xp.abs(differences))))[None]  # at least that of the values
    scaled = _scaled if xp is np else _scaled_by_jax
    return cast(A, scaled(differences, xp.where(size > 0, size, 1), maps))


class AdaptiveNodes(LocalNodes):
    """Nodes under the adaptive method."""

    traits = Traits(piecewise=True, linear=False, sloped=True)
    cut = Cut(_kept, (_errors, _sums))
