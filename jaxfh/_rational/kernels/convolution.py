"""The quotient on even nodes, at the same fractions of every interval, in O(n log n) time.

On the nodes 0, 1, … n, at t = i + f, the sum Σ_j ξ_j y_j/(t − j) is the convolution of ξ y with
1/(lag + f), which the FFT gives for all i at once. The terms of ζ and η are few, and are added.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._curves.extrapolation import ENDS
from jaxfh._engine import sizes
from jaxfh._engine.arrays import add, dot
from jaxfh._engine.tiling import Tiling, threaded_scan
from jaxfh._engine.wrapping import as_primitive
from jaxfh._rational.quotient import end_factors
from jaxfh._rational.weights import OnLine


def _with_ends(sums: Array, w: OnLine, rows: Array, fractions: Array) -> Array:
    """The sums of the terms with ξ, plus those with ζ and η, all cleared of the ends' poles."""
    e, d = w.zeta.shape
    left = jnp.tile(w.x[:-1], len(fractions))
    shift = jnp.repeat(fractions, len(w.x) - 1)
    lower, upper = (end_factors(((left - w.x[end]) + shift) / w.units[end], e) for end in ENDS)

    def of_end(weights: Array, factors: list[Array], nodes: slice) -> Array:
        pairs = zip(weights, factors[1:], strict=True)
        weight = add([row[:, None] * factor[None] for row, factor in pairs])
        return dot(rows[:, nodes], weight / ((left[None] - w.x[nodes, None]) + shift[None]))

    sums *= (lower[0] * upper[0])[None]
    sums += of_end(w.zeta, lower, slice(d)) * upper[0][None]
    return sums + of_end(w.eta, upper, slice(len(w.x) - d, None)) * lower[0][None]


def _samples(w: OnLine, y: Array, fractions: Array) -> list[Array]:
    n = len(w.x) - 1
    length = 1 << (2 * n - 1).bit_length()  # so that the convolution does not wrap round
    lags = jnp.arange(length)
    lags = jnp.where(lags < n, lags, lags - length).astype(y.dtype)
    rows = jnp.concatenate([y.T, jnp.ones((1, n + 1), y.dtype)])  # the last gives the denominator
    spectrum = jnp.fft.rfft(rows * w.xi, length)

    def at(_: None, fractions: Array) -> tuple[None, Array]:
        kernels = jnp.fft.rfft(1 / (lags[None] + fractions[:, None]))
        sums = lax.collapse(jnp.fft.irfft(spectrum[:, None] * kernels[None], length)[..., :n], 1)
        if len(w.zeta):
            sums = _with_ends(sums, w, rows, fractions)
        return None, (sums[:-1] / sums[-1:]).T.reshape(len(fractions), n, len(rows) - 1)

    tiling = Tiling.plan(len(fractions), max(1, sizes.CONVOLVED // (n * len(rows))))
    _, tiles = threaded_scan(at, None, tiling.split(fractions))
    return [tiling.join(tiles).swapaxes(0, 1)]


def even_samples(w: OnLine, y: Array, fractions: Array) -> Array:
    """Of shape (n, fractions, channels), for the weights of the nodes 0, 1, … n."""
    return as_primitive(_samples, linear=("y",), w=w, y=y, fractions=fractions)[0]
