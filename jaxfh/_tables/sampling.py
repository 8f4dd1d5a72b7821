"""The Chebyshev coefficients of the interpolant on given pieces."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxfh import _barycentric
from jaxfh._loops import scan
from jaxfh._parts import Part, parts
from jaxfh._placement import place
from jaxfh._sums import Term
from jaxfh._tables import chebyshev
from jaxfh._weights import Weights


def directly(w: Weights, y: Array, left: Array, right: Array, terms: int) -> Array:
    """On any pieces, in O(n) each. Sample points are offsets, so that they are not rounded."""
    shift = (right - left)[:, None] * chebyshev.sample_points(terms).astype(left.dtype)[None]
    base = jnp.broadcast_to(left[:, None], shift.shape)
    return chebyshev.from_samples(_barycentric.derivatives(base, w, y, range(1), shift)[0])


def by_convolution(w: Weights, y: Array, terms: int) -> Array:
    """On every interval of the nodes 0, 1, … n, in O(n log n).

    At one fraction f of every interval i, the interior sum Σ_j v_j/(i + f − j) is a convolution.
    """
    n = len(w.x) - 1
    length = 1 << (2 * n).bit_length()
    lags = jnp.arange(length)
    lags = jnp.where(lags < n, lags, lags - length).astype(y.dtype)

    def at(_: None, fraction: Array) -> tuple[None, Array]:
        q = place(w.x[:-1], w.x, jnp.full(n, fraction))

        def summation(part: Part, term: Term, inner: Array) -> Sequence[Array]:
            if term.end:
                return _barycentric.part_sums(q, y, part, term, inner)
            start = part.nodes.start or 0
            v = jnp.pad(
                jnp.concatenate([part.table * y[part.nodes], part.table], 1).T, ((0, 0), (start, 0))
            )
            spectrum = jnp.fft.rfft(v, length) * jnp.fft.rfft(1 / (lags + fraction))[None]
            sums = jnp.fft.irfft(spectrum, length)[:, :n].T * (q.offset / q.per_unit)[:, None]
            return sums[:, :-1], sums[:, -1:]

        return None, _barycentric.quotient(q, parts(q, w, 0), range(1), summation)[0]

    _, samples = scan(at, None, jnp.asarray(chebyshev.sample_points(terms), y.dtype))
    return chebyshev.from_samples(samples.swapaxes(0, 1))
