"""One query on a CPU, as in a step of a loop, where what counts is the number of operations."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._formula import chebyshev
from jaxfh._formula.quotient import end_factors
from jaxfh._formula.weights import Line, Paper
from jaxfh._jax.arrays import add, dot, take
from jaxfh._kernels import search


def value(w: Line, y: Array, t: Array) -> Array:
    """`quotient.value`, with both sums in one product."""
    (e, d), count = w.zeta.shape, len(w.x)
    low = search.bisect(w.x, t)
    k = low + (t - take(w.x, low) > take(w.x, low + 1) - t).astype(jnp.int32)
    lower, upper = (end_factors((t - w.x[-i]) / w.units[i], e) for i in (0, 1))
    zeta, eta = jnp.pad(w.zeta, ((0, 0), (0, count - d))), jnp.pad(w.eta, ((0, 0), (count - d, 0)))
    weights = upper[0] * add([f * row for f, row in zip(lower, [w.xi, *zeta], strict=True)])
    if e:
        weights += lower[0] * add([f * row for f, row in zip(upper[1:], eta, strict=True)])
    u, delta = t - w.x, t - take(w.x, k)
    terms = weights * jnp.where(u == 0, 1, delta / u)
    y_k = take(y, k)
    sums = dot(jnp.concatenate([(y - y_k).T, jnp.ones((1, count), y.dtype)]), terms)
    return y_k + sums[:-1] / sums[-1]


def _beyond(w: Paper, y: Array, t: Array) -> Array:
    """r outside the nodes, in a loop of scalars."""
    (e, d), n = w.zeta.shape, len(w.x) - 1
    k = jnp.where(t < w.x[0], jnp.int32(0), n)

    def end_share(table: Array, j: Array, end: int, beside: int) -> tuple[Array, Array]:
        """Σ_p table[p−1, j] (h/u)^p times a factor that clears its pole, and that factor."""
        u = t - w.x[end]
        reach = jnp.maximum(jnp.abs(u), jnp.abs(w.x[beside] - w.x[end]))
        share, inside = jnp.zeros_like(t), jnp.clip(j, 0, d - 1)
        for p in reversed(range(e)):
            share = (share + take(table, (p, inside)) * (u / reach) ** (e - 1 - p)) * (w.h / reach)
        return jnp.where(j == inside, share, 0), (u / reach) ** e

    def add_term(j: Array, sums: Array) -> Array:
        weight = take(w.xi, j)
        if e:
            (zeta, alpha), (eta, beta) = end_share(w.zeta, j, 0, 1), end_share(w.eta, j - (n + 1 - d), n, n - 1)
            weight = (weight * alpha + zeta) * beta + eta * alpha
        term = weight / jnp.abs(w.xi[n // 2]) * ((t - take(w.x, k)) / (t - take(w.x, j)))
        return sums + lax.complex(term * (take(y, j) - take(y, k)), term)

    sums = lax.fori_loop(jnp.int32(0), jnp.int32(n + 1), add_term, lax.complex(0 * t, 0 * t))
    return take(y, k) + sums.real / sums.imag


def _series(coefficients: list[Array], s: Array) -> Array:
    """A Chebyshev series with short chains of operations, by T_{m+j} = 2 T_m T_j − T_{m−j}."""
    if len(coefficients) <= 2:
        return add([coefficients[0], *(c * s for c in coefficients[1:])])
    half, t_m = 1, s
    while 2 * half < len(coefficients):
        half, t_m = 2 * half, 2 * t_m * t_m - 1
    low, high = coefficients[:half], coefficients[half:]
    low = [c - high[half - j] if 0 < half - j < len(high) else c for j, c in enumerate(low)]
    return _series(low, s) + t_m * _series([high[0], *(2 * c for c in high[1:])], s)


def from_table(t: Array, breaks: Array, uneven: Array, series: Array, beyond: Any) -> Array:
    """A table's value, for one channel.

    JAX 0.10.2 compiles a loop into one function only if a step touches under 1 KB, counting the
    larger branch of a `cond` and one step of an inner loop. So every operation here is scalar.
    """

    def inside() -> Array:
        piece = search.interval(breaks, t, uneven)
        left, stretch = chebyshev.extent(breaks, piece)
        terms, flat = series.shape[1], series.reshape(-1)
        return _series([take(flat, piece * terms + k) for k in range(terms)], (t - left) * stretch - 1)

    def outside() -> Array:
        return _beyond(beyond[0], beyond[1][:, 0], t) + 0 * series[0, 0, 0]

    if beyond is None:
        return inside()[None]
    return lax.cond((t < breaks[0]) | (t > breaks[-1]), outside, inside)[None]
