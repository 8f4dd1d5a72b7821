"""The interpolant at the same fractions of every interval of even nodes, in O(n log n)."""

import jax.numpy as jnp
from jax import Array

from jaxfh._engine.arrays import dot
from jaxfh._engine.lowering import threaded_scan
from jaxfh._engine.primitive import as_primitive
from jaxfh._rational.quotient import end_factors
from jaxfh._rational.weights import OnLine


def _samples(w: OnLine, y: Array, fractions: Array) -> list[Array]:
    """At the fraction f of interval i, the sum Σ_j v_j/(i + f − j) is a convolution."""
    n, (e, d) = len(w.x) - 1, w.zeta.shape
    length = 1 << (2 * n - 1).bit_length()
    lags = jnp.arange(length)
    lags = jnp.where(lags < n, lags, lags - length).astype(y.dtype)
    rows = jnp.concatenate([y.T, jnp.ones((1, n + 1), y.dtype)])  # the last gives the denominator
    spectrum = jnp.fft.rfft(rows * w.xi, length)

    def at(_: None, fraction: Array) -> tuple[None, Array]:
        sums = jnp.fft.irfft(spectrum * jnp.fft.rfft(1 / (lags + fraction)), length)[:, :n]
        if e:
            zs = [((w.x[:-1] - w.x[-i]) + fraction) / w.units[i] for i in (0, 1)]
            lower, upper = (jnp.stack(end_factors(z, e)) for z in zs)
            sums *= lower[0] * upper[0]
            ends = (w.zeta, lower, upper, slice(d)), (w.eta, upper, lower, slice(n + 1 - d, None))
            for table, own, other, nodes in ends:
                terms = dot(table.T, own[1:]) / ((w.x[:-1] - w.x[nodes, None]) + fraction)
                sums += dot(rows[:, nodes], terms) * other[0]
        return None, sums[:-1] / sums[-1]

    return [threaded_scan(at, None, fractions)[1].transpose(2, 0, 1)]


def even_samples(w: OnLine, y: Array, fractions: Array) -> Array:
    """Of shape (n, fractions, channels), for the weights of the nodes 0, 1, … n."""
    return as_primitive(_samples, linear=("y",), w=w, y=y, fractions=fractions)[0]
