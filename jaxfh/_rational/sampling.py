"""The Chebyshev series of r on given pieces, from its values at Chebyshev points."""

from functools import partial

import jax
import numpy as np
from jax import Array

from jaxfh._engine.arrays import A, on_device, on_host, only
from jaxfh._engine.unstable import at_source, own_settings
from jaxfh._pieces import chebyshev
from jaxfh._rational import quotient
from jaxfh._rational.barycentric import interpolant
from jaxfh._rational.weights import AnyWeights

MOST_TERMS = 26  # of the series that NumPy gets
FEW_PAIRS = 2**23  # of a sample and a node, for which NumPy is done before XLA has compiled
_BATCH = 128  # pieces sampled in one call, so that one compilation serves all


def _points(left: A, right: A, terms: int) -> tuple[A, A]:
    """The sample points as a base and a shift, so that they are not rounded."""
    shift = (right - left)[:, None] * chebyshev.sample_points(terms).astype(left.dtype)[None]
    return left[:, None] + 0 * shift, shift


@partial(jax.jit, static_argnames=("terms", "plain_only"))
def by_jax(
    w: AnyWeights, y: Array, left: Array, right: Array, terms: int, plain_only: bool
) -> Array:
    """The series through columns y, on the pieces from `left` to `right`."""
    base, shift = _points(left, right, terms)
    (samples,) = interpolant(w, y, plain_only=plain_only)(base, only(0), shift=shift)
    return chebyshev.from_samples(samples)


def at_once(w: AnyWeights, y: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The same for NumPy's arrays, with the most terms. It runs even while a caller is traced."""
    count = len(left)
    if count * MOST_TERMS * len(y) <= FEW_PAIRS:
        y = w.axis.merged(y)
        batches = np.array_split(np.stack(_points(left, right, MOST_TERMS)), 1 + count // 16, 1)
        with np.errstate(all="ignore"):
            samples = [quotient.basis(w, quotient.place(w, *points)) @ y for points in batches]
            return chebyshev.from_samples(np.concatenate(samples))

    lefts, rights = (
        np.pad(a, (0, -count % _BATCH), "edge").reshape(-1, _BATCH) for a in (left, right)
    )
    with own_settings((w, y)), at_source():
        fixed = jax.tree.map(on_device, (w, y))
        parts = [
            by_jax(*fixed, on_device(a), on_device(b), terms=MOST_TERMS, plain_only=False)
            for a, b in zip(lefts, rights, strict=True)
        ]
    return np.concatenate([on_host(part) for part in parts])[:count]
