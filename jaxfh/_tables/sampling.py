"""The Chebyshev coefficients of the interpolant on given pieces."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh import _kernels
from jaxfh._formula import chebyshev, quotient, weights
from jaxfh._formula.periodic import merge_repeat
from jaxfh._formula.quotient import AnyWeights
from jaxfh._formula.weights import Line
from jaxfh._jax.arrays import A, on_device, on_host
from jaxfh._jax.unstable import own_settings

_BATCH = 128  # pieces sampled in one call, so that one compilation serves all
_FEW_PAIRS = 2**23  # for which NumPy is done before XLA has compiled


def _points(left: A, right: A, terms: int) -> tuple[A, A]:
    """The sample points as a base and a shift, so that they are not rounded."""
    shift = (right - left)[:, None] * chebyshev.sample_points(terms).astype(left.dtype)[None]
    return left[:, None] + 0 * shift, shift


def _sampled(
    w: AnyWeights, y: Array, left: Array, right: Array, terms: int, plain_only: bool
) -> Array:
    base, shift = _points(left, right, terms)
    (samples,) = _kernels.interpolant(w, y, plain_only=plain_only)(base, range(1), shift=shift)
    return chebyshev.from_samples(samples)


def directly(w: AnyWeights, y: Array, breaks: Array, terms: int, traced: bool) -> Array:
    """The coefficients on any pieces, in O(n) for each.

    A `traced` build probably runs at every step of a model, and so repays a faster kernel sooner.
    """
    few = (len(breaks) - 1) * terms * len(y) <= (_FEW_PAIRS if traced else 4 * _FEW_PAIRS)
    return _sampled(w, y, breaks[:-1], breaks[1:], terms, plain_only=few)


def even_weights(count: int, d: int, e: int, dtype: np.dtype) -> Line:
    """The weights of the nodes 0, 1, …: those of a short grid, with its middle repeated."""
    short = np.arange(4 * d + 2 + count % 2, dtype=float)
    h = weights.mean_unit(short, d)
    zeta, xi, eta = weights.zeta_xi_eta(weights.omegas(short, d, h, False, d), e, d)
    xi = np.r_[xi[:d], np.tile(xi[d : d + 2], (count - len(short)) // 2), xi[d:]]
    w = weights.scaled(np.arange(count, dtype=float), zeta, xi, eta, h)
    return Line(*(on_device(np.asarray(leaf, dtype)) for leaf in w))


def by_convolution(w: Line, y: Array, terms: int) -> Array:
    """The coefficients on every interval of the nodes 0, 1, … n."""
    fractions = jnp.asarray(chebyshev.sample_points(terms), y.dtype)
    return chebyshev.from_samples(_kernels.even_samples(w, y, fractions))


@lru_cache(maxsize=16)
def _compiled(
    structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...], terms: int
) -> Callable[..., Array]:
    """`_sampled`, compiled ahead of time so that it runs even while a caller is being traced."""
    sampled = jax.jit(partial(_sampled, terms=terms, plain_only=False))
    return sampled.lower(*structure.unflatten(shapes)).compile()


def at_once(
    w: AnyWeights, y: np.ndarray, left: np.ndarray, right: np.ndarray, terms: int
) -> np.ndarray:
    """`directly` for NumPy arrays."""
    if len(left) * terms * len(y) <= _FEW_PAIRS:
        y = merge_repeat(w, y, 0)
        batches = np.array_split(np.stack(_points(left, right, terms)), 1 + len(left) // 16, 1)
        with np.errstate(all="ignore"):
            samples = [quotient.basis(w, quotient.place(w, *points)) @ y for points in batches]
            return chebyshev.from_samples(np.concatenate(samples))
    ends = np.pad([left, right], ((0, 0), (0, -len(left) % _BATCH)), "edge").reshape(2, -1, _BATCH)
    leaves, structure = jax.tree.flatten((w, y, *ends[:, 0]))
    with own_settings(leaves):
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves)
        run = _compiled(structure, shapes, terms)
        fixed = jax.tree.map(on_device, (w, y))
        found = [run(*fixed, on_device(a), on_device(b)) for a, b in zip(*ends, strict=True)]
    return np.concatenate([on_host(a) for a in found])[: len(left)]
