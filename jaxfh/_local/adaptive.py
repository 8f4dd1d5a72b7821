"""The adaptive method: each Taylor series, cut where the data stop it converging.

An asymptotic series is best ended at its smallest term. So each even degree gets an estimate of
its error, from the terms at which it ends, and a weight that is one over that. A step is kept by
the share of the weight that lies on the degrees which include it.

The constants were tuned on the data of benchmarks/accuracy/adaptive.py.
"""

from collections.abc import Sequence
from typing import Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from jaxfh._curves.curve import Traits
from jaxfh._engine.arrays import A, PyTree, add, dot, namespace, ratio, smoothstep
from jaxfh._local.method import LocalNodes
from jaxfh._local.taylor import Cut

_GROWTH = 1.5  # of an estimate with each degree, so that terms must fall faster than that
_NONE = 0.05  # the share at which a step is gone
_ALL = 0.8  # and that at which it is whole
_MOST_GAIN = 1e4
_FAVOUR = 300.0  # of the highest degree, if no term is above rounding


class _Around(NamedTuple, Generic[A]):
    """For each even degree, the entries of the steps around it; 0 beyond the last step."""

    before: A
    own: A
    next: A
    next_even: A


def _around(a: A) -> _Around[A]:
    padded = namespace(a).pad(a, [(0, 2 - len(a) % 2), *[(0, 0)] * (a.ndim - 1)])
    pairs = padded.reshape(len(a) // 2 + 1, 2, *a.shape[1:])
    return _Around(
        before=pairs[:-1, 0], own=pairs[:-1, 1], next=pairs[1:, 0], next_even=pairs[1:, 1]
    )


def _degrees(gains: A) -> np.ndarray:
    even = np.arange(2, len(gains) + 1, 2, dtype=gains.dtype)
    return even.reshape(-1, *[1] * (gains.ndim - 1))


def _errors(gains: A, squares: A) -> A:
    """The square of each estimate. A step counts for more than its term if it amplifies noise."""
    xp = namespace(gains, squares)
    degrees = _degrees(gains)
    sizes = _around(squares * xp.minimum(gains, _MOST_GAIN) ** 3)
    steps = _around(gains)  # of which 0 marks one that the run is too short for
    # A degree with no step ahead looks back, since symmetry may make its own term 0.
    looked_back = xp.where((steps.next == 0) & (degrees > 4), sizes.before / 4, 0)
    errors = (sizes.own + sizes.next + sizes.next_even + looked_back) * _GROWTH ** (2 * degrees)
    return xp.where(steps.next_even == 0, errors * _FAVOUR**2, errors)


def _sums(gains: A, weights: A) -> A:
    """For each step, the weight of the degrees that include it. The highest includes all."""
    xp = namespace(gains, weights)
    degrees = _degrees(gains)
    steps = _around(gains)
    # The weight of the highest degree that a run allows moves to the last row.
    at_end = steps.next_even == 0
    is_missing = (steps.own == 0) & (degrees > 2)
    of_highest: A = xp.where(at_end & ~is_missing, weights, 0)
    top = _FAVOUR * add([*of_highest])
    weights = xp.where(degrees == degrees.max(), top[None], xp.where(at_end, 0, weights))

    includes = np.minimum(np.arange(len(gains)) + 1, degrees.max())[:, None] <= degrees.ravel()
    sums = dot(includes.astype(gains.dtype), weights.reshape(len(weights), -1))
    return sums.reshape(len(gains), *weights.shape[1:])


def _scaled(differences: A, size: A, maps: Sequence[Partial]) -> A:
    xp = namespace(differences)
    eps = np.finfo(size.dtype).eps
    errors, sums = maps
    relative = differences * (1 / size)
    squares = xp.maximum(relative * relative / eps - 64 * eps, 0)  # less what rounding may give
    weights = sums(1 / xp.sqrt(errors(squares) + eps))
    shares = ratio(weights, weights[:1])  # every degree includes the first step
    return differences * smoothstep(xp.clip((shares - _NONE) / (_ALL - _NONE), 0, 1))


_scaled_by_jax = jax.custom_jvp(_scaled)


def _tangent(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The derivative in y, found at the size 1 so that it stays in range for tiny values.

    Since f(c D, c size) = c f(D, size), the partial derivatives of f are the same at (D/size, 1).
    """
    differences, size, maps = primals
    nodes_move = not all(isinstance(a, SymbolicZero) for a in jax.tree.leaves(tangents[2]))

    def instantiated(primal: Array, tangent: Array | SymbolicZero) -> Array:
        return jnp.zeros_like(primal) if isinstance(tangent, SymbolicZero) else tangent

    d_differences, d_size, d_maps = jax.tree.map(instantiated, primals, tuple(tangents))
    point = differences / size, jnp.ones_like(size)
    _, tangent = jax.jvp(lambda a, b: _scaled(a, b, maps), point, (d_differences, d_size))
    if nodes_move:
        tangent += jax.jvp(lambda maps: _scaled(differences, size, maps), [maps], [d_maps])[1]
    return _scaled_by_jax(*primals), tangent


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
