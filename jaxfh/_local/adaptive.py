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

from jaxfh._curves.curve import Traits
from jaxfh._engine.arrays import A, add, namespace, ratio
from jaxfh._local.method import LocalNodes

_GROWTH = 1.5  # of an estimate with each degree, so that terms must fall faster than that
_NONE, _ALL = 0.05, 0.8  # the shares at which a step is gone, and whole
_MOST_GAIN = 1e4


def _shares(differences: A, gains: A) -> A:
    """The share of each step, for values of about the size 1. It is 1 on resolved data."""
    xp, count, eps = namespace(differences, gains), len(gains), np.finfo(gains.dtype).eps
    degrees = np.arange(2, count + 1, 2)

    def column(numbers: np.ndarray) -> A:
        return xp.asarray(numbers, gains.dtype).reshape(-1, *[1] * (gains.ndim - 1))

    def at(a: A, offset: int) -> A:
        """For each of the degrees, the entry of the step so much higher; 0 if there is none."""
        return xp.pad(a, [(0, 2), *[(0, 0)] * (a.ndim - 1)])[1 + offset : count + offset : 2]

    # The sizes are squares, in which a step counts for more than its term if it amplifies noise.
    above = xp.maximum(differences * differences / eps - 64 * eps, 0)  # what rounding may give
    gains = xp.minimum(gains, _MOST_GAIN)
    sizes, highest = above * (gains * gains * gains), at(gains, 2) == 0
    errors = at(sizes, 0) + at(sizes, 1) + at(sizes, 2)
    # A degree with no step ahead looks back, since symmetry may make its own term 0.
    errors += xp.where(at(gains, 1) == 0, column((degrees > 4) / 4) * at(sizes, -1), 0)
    # The highest wins if no term is above rounding.
    errors = errors * column(_GROWTH ** (2 * degrees)) + xp.where(highest, 1e-5 * eps, eps)
    weights: A = xp.where(at(gains, 0) > 0, 1 / xp.sqrt(errors), 0)
    lower, total = xp.where(highest, 0, weights), add([*weights])
    lacking = [column(np.arange(count) >= j) * a[None] for j, a in zip(degrees, lower, strict=True)]
    return 1 - ratio(add(lacking), xp.where(total > 0, total, 1)[None])


def _kept(differences: A, gains: A, size: A) -> A:
    shares = _shares(differences / size, gains)
    z = namespace(shares).clip((shares - _NONE) / (_ALL - _NONE), 0, 1)
    return differences * (z * z * (3 - 2 * z))


_kept_by_jax = jax.custom_jvp(_kept)


@_kept_by_jax.defjvp
def _tangent(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    """The size cancels in this derivative, which would else leave the range for tiny values."""
    differences, gains, size = primals
    point = differences / size, jnp.broadcast_to(gains, differences.shape), jnp.ones_like(size)
    steps = tangents[0], jnp.broadcast_to(tangents[1] * size, differences.shape), tangents[2]
    return _kept_by_jax(*primals), jax.jvp(_kept, point, steps)[1]


def cut(differences: A, gains: A, y: A) -> A:
    """The `differences` of the Taylor steps, each scaled by the part of it that is kept."""
    if len(differences) < 4:
        return differences
    xp = namespace(differences, gains)
    size = (xp.abs(y) + 64 * xp.abs(differences).max(0))[None]  # at least that of the values used
    kept = _kept if xp is np else _kept_by_jax
    return cast(A, kept(differences, gains, xp.where(size > 0, size, 1)))


class AdaptiveNodes(LocalNodes):
    """Nodes under the adaptive method."""

    traits = Traits(piecewise=True, linear=False, sloped=True)
    cut = cut
