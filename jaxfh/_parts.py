"""The weight functions w_j(t) = ζ_j(t) + ξ_j + η_j(t), in the factored form that the sums take.

Close to an end all of them are multiplied by z^e, for the distance z to it, which clears
the pole of ζ or η and cancels in the quotient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfh._arrays import power_of_two
from jaxfh._placement import Queries
from jaxfh._series import Series, multiply
from jaxfh._sums import End
from jaxfh._weights import Weights


class Part(NamedTuple):
    """A run of nodes, on which w_j(t) contributes outer(t) · (inner(t) · table[j])."""

    nodes: slice
    table: Array  # (nodes, rank)
    inner: Series  # of Q + (rank,); a single coefficient if constant
    outer: Series | None = None  # of Q + (1,); None for 1
    per_h: Array | None = None  # if given, inner is [z] and stands for the factors of `End`


def parts(q: Queries, w: Weights, nu: int, whole: bool = False) -> list[Part]:
    """w_j(t) for the interior and then each end, or with `whole` for all nodes as one part."""
    d, e, count = w.d, w.e, len(w.x)
    scale = 1 / power_of_two(jnp.abs(w.xi).max())
    xi, zeta, eta = w.xi[:, None] * scale, w.zeta.T * scale, w.eta.T * scale
    one = [jnp.ones_like(q.offset)[..., None]]
    if e == 0:
        return [Part(slice(None), xi, one)]

    per_h = 1 / (w.h * q.per_unit)

    def distance(end: Array) -> Array:
        return (q.t - end if q.shift is None else (q.t - end) + q.shift) * per_h

    def series(z: Array) -> Series:
        if whole:
            return [End(e, k).stacked(z) * per_h**k for k in range(nu + 1)]
        return [End(e, k).factors(z, 1)[0][..., None] * per_h**k for k in range(nu + 1)]

    lower, upper = distance(q.x[0]), distance(q.x[-1])
    factors = series(lower), series(upper)
    alpha, beta = ([c[..., :1] for c in end] for end in factors)
    if whole:
        rest = count - d
        table = [xi, jnp.pad(zeta, ((0, rest), (0, 0))), jnp.pad(eta, ((rest, 0), (0, 0)))]
        both = zip(multiply(factors[0], beta), multiply(factors[1], alpha), strict=True)
        inner = [jnp.concatenate([a, b[..., 1:]], -1) for a, b in both]
        return [Part(slice(None), jnp.concatenate(table, 1), inner)]
    shared = max(2 * d - count, 0)  # nodes at both ends, whose ξ goes with the lower one
    upper_xi = jnp.pad(xi[count - d + shared :], ((shared, 0), (0, 0)))
    interior = Part(slice(d, count - d), xi[d : count - d], one, multiply(alpha, beta))
    return [
        *([interior] if count > 2 * d else []),
        Part(slice(d), jnp.concatenate([xi[:d], zeta], 1), [lower[..., None]], beta, per_h),
        Part(
            slice(count - d, None),
            jnp.concatenate([upper_xi, eta], 1),
            [upper[..., None]],
            alpha,
            per_h,
        ),
    ]
