"""What the sums of fractions start from: scaled queries, and runs of nodes.

The interior's weights are constant but for a common factor, so only 2d nodes pay for the ends.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._formula import quotient
from jaxfh._formula.quotient import AnyWeights, Place
from jaxfh._formula.weights import Line
from jaxfh._jax.arrays import take
from jaxfh._kernels import search
from jaxfh._kernels.rational.fractions import Style


class Queries(NamedTuple):
    """Queries placed among the nodes, in the unit that keeps products of distances in range."""

    nearest: Array  # index of the nearest node
    anchor: Array  # that node
    offset: Array  # t minus the anchor, never 0
    hit: Array  # whether r(t) is that node's y, to far below rounding
    x: Array  # all nodes
    t: Array | None = None  # if given, sums use t − x_j, and not (anchor − x_j) + offset
    unit: Array | float = 1.0  # of the variable in which Taylor series are taken


def scaled(w: Line, at: Place, least: Array | float | None = None) -> Queries:
    """A query within `least` of a node steps off it, which spares the sums a test for 0/0."""
    # If x and t are constants, JAX 0.10.2 would add up (anchor − x_j) + offset in another order.
    x, offset = lax.optimization_barrier(w.x * w.per_unit), at.delta * w.per_unit
    if least is None:  # in this unit the smallest gap is about 1/span
        least = float(jnp.finfo(x.dtype).eps) ** 2 / (x[-1] - x[0])
    hit = jnp.abs(offset) < least
    return Queries(at.k, take(x, at.k), jnp.where(hit, least, offset), hit, x)


def anchor_factor(w: AnyWeights, at: Place) -> Array:
    """The δ by which `quotient.terms` multiplies the sums, in the kernels' unit, and never 0."""
    if isinstance(w, Line):
        return scaled(w, at).offset
    return jnp.where(at.delta == 0, 1, jnp.sin(at.delta * math.pi / w.period))


def place(
    w: Line, t: Array, shift: Array | None, style: Style, terms: int = 1, squares: bool = False
) -> Queries:
    """Queries anchored at their nearest nodes, for Taylor series with this many `terms`.

    For sums with `squares` of distances, they keep a whole rounding error off the nodes.
    """
    at = search.place(w, t, shift, many=style is not Style.GROUPED)
    unit = quotient.local_unit(w, at) * w.per_unit if terms > 2 or squares else 1.0
    least = unit * float(jnp.finfo(t.dtype).eps) if squares else None
    return scaled(w, at, least)._replace(unit=unit if terms > 2 else 1.0)


class Run(NamedTuple):
    """A run of nodes, on which w_j(t) = Σ_p factor_p(t) table[p][j], times the other ends' z^e."""

    nodes: slice
    table: list[Array]
    end: int | None = None  # 0 or 1, or None for the interior


def runs_of(w: Line) -> list[Run]:
    """The interior, if there is one, and then each end."""
    (e, d), count = w.zeta.shape, len(w.x)
    if e == 0:
        return [Run(slice(None), [w.xi])]
    shared = max(2 * d - count, 0)  # nodes at both ends, whose ξ goes with the lower one
    upper_xi = jnp.pad(w.xi[count - d + shared :], (shared, 0))
    return [
        *([Run(slice(d, count - d), [w.xi[d : count - d]])] if count > 2 * d else []),
        Run(slice(d), [w.xi[:d], *w.zeta], 0),
        Run(slice(count - d, None), [upper_xi, *w.eta], 1),
    ]


def end_distances(w: Line, q: Queries) -> list[Array]:
    """z for the lower and the upper end: the distance from it, in its unit."""
    ends = q.x[0], q.x[-1]
    distances = [(q.anchor - a) + q.offset if q.t is None else q.t - a for a in ends]
    return [u * (1 / (w.units[i] * w.per_unit)) for i, u in enumerate(distances)]


def end_series(z: Array, step: Array, e: int, order: int) -> list[Array]:
    """The Taylor coefficients of some order of `quotient.end_factors`, as z moves by a `step`."""
    if order == 0:
        return quotient.end_factors(z, e)
    near = jnp.abs(z) < 1
    small, reciprocal = jnp.where(near, z, 1), 1 / jnp.where(near, 1, z)
    common = (step * reciprocal) ** order
    common = jnp.where(z <= -1, -common, common) if e % 2 else common
    factors = []
    for p in range(e + 1):
        far = (-1.0) ** order * math.comb(max(p + order - 1, 0), order)
        binomial = jnp.where(near, float(math.comb(e - p, order)), far)
        factors.append(small ** max(e - p - order, 0) * reciprocal**p * common * binomial)
    return factors
