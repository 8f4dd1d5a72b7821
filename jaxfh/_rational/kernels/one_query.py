"""The quotient with the fewest operations, and no search.

So it compiles quickest, and runs quickest in a step of a loop. Benchmark: loops.
"""

import jax.numpy as jnp
from jax import Array

from jaxfh._axes import search
from jaxfh._engine.arrays import combination, dot, power_of_two, take
from jaxfh._engine.workarounds import few_dots
from jaxfh._rational.quotient import end_factors
from jaxfh._rational.weights import OnLine


def _tiny(t: Array) -> float:
    """The scaled distance within which t is at a node: far below any gap, yet safe to invert."""
    return float(jnp.finfo(t.dtype).tiny) ** 0.7


def _terms(w: OnLine, t: Array) -> Array:
    """w_j(t)/(t − x_j), with j on a new first axis. At a node, its term outweighs all others."""
    e, d = w.zeta.shape
    count = len(w.x)
    column = (..., *[None] * t.ndim)  # puts an array of the nodes in front of the queries
    factors = end_factors((t - w.x[:: count - 1][column]) / w.units[column], e)
    lower = [both[0] for both in factors]
    upper = [both[1] for both in factors]

    def combined(factors: list[Array], rows: list[Array]) -> Array:
        return combination(factors, (row[column] for row in rows))

    zeta = jnp.pad(w.zeta, ((0, 0), (0, count - d)))
    eta = jnp.pad(w.eta, ((0, 0), (count - d, 0)))
    weights = upper[0] * combined(lower, [w.xi, *zeta])
    if e:
        weights += lower[0] * combined(upper[1:], [*eta])
    u = (t - w.x[column]) * w.per_unit
    return weights / jnp.where(jnp.abs(u) < _tiny(t), _tiny(t), u)


def value(w: OnLine, y: Array, t: Array) -> Array:
    """r at one t, by one product.

    JAX 0.10.2 runs a step of more than eight operations through a slower scheduler. So no search
    looks for the node that t may be: the mean of j, weighted by the terms, names it.
    """
    scale = power_of_two(jnp.abs(y).max(0))
    index = jnp.arange(len(y), dtype=t.dtype)[None]
    sums = few_dots(jnp.concatenate([(y / scale).T, jnp.ones_like(index), index]), _terms(w, t))
    numerators = sums[:-2]
    denominator = sums[-2]
    k = search.index_below(sums[-1] / denominator + 0.5, len(y) - 1)
    at_node = jnp.abs((t - take(w.x, k)) * w.per_unit) < _tiny(t)
    # The last term makes a channel NaN at every node if it is NaN at one.
    return jnp.where(at_node, take(y, k), numerators / denominator * scale) + 0 * numerators


def gradient_in_y(w: OnLine, t: Array, cotangent: Array) -> Array:
    """The gradient of Σ cotangent · r(t)."""
    terms = _terms(w, t)
    basis = terms / dot(jnp.ones(len(terms), t.dtype), terms)
    return dot(basis, cotangent) if t.ndim else basis[:, None] * cotangent
