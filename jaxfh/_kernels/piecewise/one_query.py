"""One query on a CPU, as in a step of a loop, where what counts is the number of operations."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._formula import chebyshev
from jaxfh._formula.quotient import end_factors
from jaxfh._formula.weights import Line, Paper, even_size
from jaxfh._jax.arrays import add, dot, power_of_two, take, total
from jaxfh._kernels import search


def _tiny(t: Array) -> float:
    """The scaled distance within which t is at a node: far below any gap, yet safe to invert."""
    return float(jnp.finfo(t.dtype).tiny) ** 0.7


def _terms(w: Line, t: Array) -> Array:
    """w_j(t)/(t − x_j), unanchored. At a node its term outweighs all others."""
    (e, d), count = w.zeta.shape, len(w.x)
    factors = end_factors((t - jnp.stack([w.x[0], w.x[-1]])) / w.units, e)
    lower, upper = ([f[i] for f in factors] for i in (0, 1))
    zeta, eta = jnp.pad(w.zeta, ((0, 0), (0, count - d))), jnp.pad(w.eta, ((0, 0), (count - d, 0)))
    weights = upper[0] * add([f * row for f, row in zip(lower, [w.xi, *zeta], strict=True)])
    if e:
        weights += lower[0] * add([f * row for f, row in zip(upper[1:], eta, strict=True)])
    u = (t - w.x) * w.per_unit
    return weights / jnp.where(jnp.abs(u) < _tiny(t), _tiny(t), u)


def basis(w: Line, t: Array) -> Array:
    """The gradient of r(t) in y."""
    terms = _terms(w, t)
    return terms / total(terms)


def value(w: Line, y: Array, t: Array) -> Array:
    """r(t) by one product of a matrix and the terms.

    JAX 0.10.2 runs more than eight operations in a step through a slower scheduler, so there is
    no search: at a node the terms' mean index names it.
    """
    scale, index = power_of_two(jnp.abs(y).max(0)), jnp.arange(len(y), dtype=t.dtype)[None]
    sums = dot(jnp.concatenate([(y / scale).T, jnp.ones_like(index), index]), _terms(w, t))
    k = search.index_below(sums[-1] / sums[-2] + 0.5, len(y) - 1)
    hit = jnp.abs((t - take(w.x, k)) * w.per_unit) < _tiny(t)
    # The last term is `quotient.spoilt`, for free.
    return jnp.where(hit, take(y, k), sums[:-2] / sums[-2] * scale) + 0 * sums[:-2]


def _beyond(w: Paper, y: Array, t: Array) -> Array:
    """r outside the nodes, in a loop of scalars."""
    (e, d), n = w.zeta.shape, len(w.x) - 1

    def add_term(j: Array, sums: Array) -> Array:
        at = t + 0 * j.astype(t.dtype)  # or XLA would move it out of the loop, piece by piece
        weight, cleared = take(w.xi, j), 1
        ends = (w.zeta, j, 0, 1), (w.eta, j - (n + 1 - d), n, n - 1)
        for table, column, end, beside in ends if e else ():
            # Horner's rule in h/u, times the (u/reach)^e that clears its pole.
            u, inside = at - w.x[end], jnp.clip(column, 0, d - 1)
            per_reach, share = 1 / jnp.maximum(jnp.abs(u), jnp.abs(at - w.x[beside])), 0
            for p in reversed(range(e)):
                share += take(table, (p, inside)) * (u * per_reach) ** (e - 1 - p)
                share *= w.h * per_reach
            weight = weight * (u * per_reach) ** e + jnp.where(column == inside, share * cleared, 0)
            cleared = (u * per_reach) ** e
        term = (
            weight / even_size(d, d) * ((at - jnp.clip(at, w.x[0], w.x[n])) / (at - take(w.x, j)))
        )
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


def from_table(t: Array, breaks: Array, uneven: Array, series: Array, beyond: Any) -> Array:
    """A table's value, for one channel.

    JAX 0.10.2 compiles a loop into one function only if a step touches under 1 KB, counting the
    larger branch of a `cond` and one step of an inner loop. So every operation here is scalar.
    """

    def on_piece(piece: Array) -> Array:
        left, stretch = chebyshev.extent(breaks, piece)
        coefficients = [take(series[..., 0], (piece, k)) for k in range(series.shape[1])]
        return _series(coefficients, (t - left) * stretch - 1)

    branches = [
        lambda: on_piece(search.guess(breaks, t)),
        lambda: on_piece(search.bisect(breaks, t)),
    ]
    branch = (~(uneven < search.EVEN)).astype(jnp.int32)
    if beyond is not None:
        branches.append(lambda: _beyond(beyond[0], beyond[1][:, 0], t) + 0 * series[0, 0, 0])
        branch = jnp.where((t < breaks[0]) | (t > breaks[-1]), 2, branch)
    return lax.switch(branch, branches)[None]
