"""One query of a table on a CPU, as in a step of a loop.

JAX 0.10.2 compiles a loop into one function only if a step touches under 1 KB, counting the
larger branch of a `cond` and one step of an inner loop. So every operation here is scalar.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._engine.arrays import add, take
from jaxfh._local import ends
from jaxfh._pieces import chebyshev
from jaxfh._rational.weights import Paper, even_size


def _beyond(w: Paper, y: Array, t: Array) -> Array:
    """r outside the nodes, by a loop over them. Both sums have factors that keep them in range."""
    (e, d), n = w.zeta.shape, len(w.x) - 1

    def add_term(j: Array, sums: Array) -> Array:
        at = t + 0 * j.astype(t.dtype)  # tied to j, or XLA would move parts out of the loop
        weight, cleared = take(w.xi, j), 1
        sides = (w.zeta, j, 0, 1), (w.eta, j - (n + 1 - d), n, n - 1)
        for table, column, end, beside in sides if e else ():
            # Horner's rule in h/u, times (u/reach)^e, which removes the pole at the end node.
            u, inside = at - w.x[end], jnp.clip(column, 0, d - 1)
            per_reach, share = 1 / jnp.maximum(jnp.abs(u), jnp.abs(at - w.x[beside])), 0
            for p in reversed(range(e)):
                share += take(table, (p, inside)) * (u * per_reach) ** (e - 1 - p)
                share *= w.h * per_reach
            weight = weight * (u * per_reach) ** e + jnp.where(column == inside, share * cleared, 0)
            cleared = (u * per_reach) ** e
        outside = at - jnp.clip(at, w.x[0], w.x[n])
        term = weight / even_size(d, d) * (outside / (at - take(w.x, j)))
        return sums + lax.complex(term * take(y, j), term)

    start = np.zeros((), np.result_type(t.dtype, np.complex64))
    sums = lax.fori_loop(jnp.int32(0), jnp.int32(n + 1), add_term, start)
    return sums.real / sums.imag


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


def on_piece(t: Array, breaks: Array, series: Array, piece: Array) -> Array:
    """The value of one piece of a table with one channel."""
    left, stretch = chebyshev.extent(breaks, piece)
    coefficients = [take(series[..., 0], (piece, k)) for k in range(series.shape[1])]
    return _series(coefficients, (t - left) * stretch - 1)


def along_tangent(
    t: Array, breaks: Array, series: Array, y: Array, holds: ends.Holds, narrow: bool
) -> Array:
    """`ends.extended` for a t that is in no piece. At s = ±1, T_k has the slope (±1)^(k+1) k²."""
    below = t < breaks[0]
    end = jnp.where(below, jnp.int32(0), len(breaks) - 1)
    if all(holds):
        return jnp.where(jnp.isnan(t), t, take(y[:, 0], end) + 0 * breaks[0])[None]
    piece = search.bisect(breaks, ends.search_key(t, breaks))
    terms = [take(series[..., 0], (piece, k)) for k in range(series.shape[1])]
    odd, even = (add([k * k * terms[k] for k in range(i, len(terms), 2)]) for i in (1, 2))
    slope = odd + jnp.where(below, -even, even)
    slope = jnp.where(jnp.abs(slope) < ends.flat_below(terms[0], terms[1], narrow), 0, slope)
    slope *= chebyshev.extent(breaks, piece)[1]
    held = (below & holds[0]) | ((t > breaks[-1]) & holds[1])
    value = take(y[:, 0], end) + ends.rise(slope, t - take(breaks, end), ~held)
    return (value + 0 * breaks[0])[None]


def branch(uneven: Array) -> Array:
    """0 if `search.guess` finds the piece, and 1 if it takes `search.bisect`."""
    return (~(uneven < search.EVEN)).astype(jnp.int32)


def value(
    t: Array, breaks: Array, uneven: Array, series: Array, beyond: tuple[Paper, Array] | None
) -> Array:
    """The value of a table with one channel, from the fields of its `Pieces`."""
    branches = [
        lambda: on_piece(t, breaks, series, search.guess(breaks, t)),
        lambda: on_piece(t, breaks, series, search.bisect(breaks, t)),
    ]
    chosen = branch(uneven)
    if beyond is not None:
        branches.append(lambda: _beyond(beyond[0], beyond[1][:, 0], t) + 0 * series[0, 0, 0])
        chosen = jnp.where((t < breaks[0]) | (t > breaks[-1]), 2, chosen)
    return lax.switch(chosen, branches)[None]
