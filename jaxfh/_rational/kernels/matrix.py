"""The value of one query, and small gradients in y, from one array of terms and no search.

These take the fewest operations. So they compile quickest, and run quickest in a loop's step.
"""

import jax.numpy as jnp
from jax import Array

from jaxfh._axes import search
from jaxfh._engine.arrays import add, dot, power_of_two, take
from jaxfh._rational.quotient import end_factors
from jaxfh._rational.weights import OnLine


def _tiny(t: Array) -> float:
    """The scaled distance within which t is at a node: far below any gap, yet safe to invert."""
    return float(jnp.finfo(t.dtype).tiny) ** 0.7


def _terms(w: OnLine, t: Array) -> Array:
    """w_j(t)/(t − x_j), with j on a new first axis. At a node, its term outweighs all others."""
    (e, d), count, column = w.zeta.shape, len(w.x), (..., *[None] * t.ndim)
    factors = end_factors((t - w.x[:: count - 1][column]) / w.units[column], e)
    lower, upper = ([f[i] for f in factors] for i in (0, 1))
    zeta, eta = jnp.pad(w.zeta, ((0, 0), (0, count - d))), jnp.pad(w.eta, ((0, 0), (count - d, 0)))
    weights = upper[0] * add([f * a[column] for f, a in zip(lower, [w.xi, *zeta], strict=True)])
    if e:
        weights += lower[0] * add([f * a[column] for f, a in zip(upper[1:], eta, strict=True)])
    u = (t - w.x[column]) * w.per_unit
    return weights / jnp.where(jnp.abs(u) < _tiny(t), _tiny(t), u)


def value(w: OnLine, y: Array, t: Array) -> Array:
    """r at one t, by one product.

    JAX 0.10.2 runs a step of more than eight operations through a slower scheduler. So no search
    looks for the node that t may be: the mean of j, weighted by the terms, names it.
    """
    scale, index = power_of_two(jnp.abs(y).max(0)), jnp.arange(len(y), dtype=t.dtype)[None]
    sums = dot(jnp.concatenate([(y / scale).T, jnp.ones_like(index), index]), _terms(w, t))
    k = search.index_below(sums[-1] / sums[-2] + 0.5, len(y) - 1)
    hit = jnp.abs((t - take(w.x, k)) * w.per_unit) < _tiny(t)
    # The last term makes a channel NaN at every node if it is NaN at one.
    return jnp.where(hit, take(y, k), sums[:-2] / sums[-2] * scale) + 0 * sums[:-2]


def gradient_in_y(w: OnLine, t: Array, cotangent: Array) -> Array:
    """The gradient of Σ cotangent · r(t)."""
    terms = _terms(w, t)
    basis = terms / dot(jnp.ones(len(terms), t.dtype), terms)
    return dot(basis, cotangent) if t.ndim else basis[:, None] * cotangent
