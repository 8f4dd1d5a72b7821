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
from jaxfh._engine.arrays import A, add, dot, namespace, ratio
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

    def around(a: A) -> list[A]:
        """For each of the degrees, the entries of the step before, its own, and the next two."""
        rest = [(0, 0)] * (a.ndim - 1)
        pairs = xp.pad(a, [(0, 2 - count % 2), *rest]).reshape(len(degrees) + 1, 2, *a.shape[1:])
        return [pairs[:-1, 0], pairs[:-1, 1], pairs[1:, 0], pairs[1:, 1]]

    # The sizes are squares, in which a step counts for more than its term if it amplifies noise.
    above = xp.maximum(differences * differences / eps - 64 * eps, 0)  # what rounding may give
    before, *sizes = around(above * xp.minimum(gains, _MOST_GAIN) ** 3)
    _, missing, last, highest = (a == 0 for a in around(gains))
    # A degree with no step ahead looks back, since symmetry may make its own term 0.
    errors = add(sizes) + xp.where(last, column((degrees > 4) / 4) * before, 0)
    # The highest wins if no term is above rounding.
    errors = errors * column(_GROWTH ** (2 * degrees)) + xp.where(highest, 1e-5 * eps, eps)
    weights: A = xp.where(missing, 0, 1 / xp.sqrt(errors))
    total = add([*weights])
    lower = xp.where(highest, 0, ratio(weights, xp.where(total > 0, total, 1)[None]))
    lacks = (np.arange(count)[:, None] >= degrees).astype(gains.dtype)
    return 1 - dot(lacks, lower.reshape(len(degrees), -1)).reshape(differences.shape)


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
    size = (xp.abs(y) + 64 * add([*xp.abs(differences)]))[None]  # at least that of the values used
    kept = _kept if xp is np else _kept_by_jax
    return cast(A, kept(differences, gains, xp.where(size > 0, size, 1)))


class AdaptiveNodes(LocalNodes):
    """Nodes under the adaptive method."""

    traits = Traits(piecewise=True, linear=False, sloped=True)
    cut = cut
