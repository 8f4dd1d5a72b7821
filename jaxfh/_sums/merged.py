"""The kernel for few channels on the CPU: the terms as fractions, two channels at a time."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._arrays import add, power_of_two
from jaxfh._sums.fractions import Fraction, from_pairs, in_pairs, over_nodes, over_queries
from jaxfh._sums.terms import Operands, Term


def _fraction(
    term: Term,
    pair: tuple[Array, Array, Array],
    factors: Sequence[tuple[Array, Array]],
    values: Sequence[Array | None],
) -> Fraction:
    """One query against one node. Without factors, and for a value of None, take 1."""
    numerator, denominator = term.fraction(*pair)
    if factors:
        weight = add([a * b for a, b in factors])
        numerator = weight if numerator is None else weight * numerator
    products: list[Any] = [math.prod(f for f in (v, numerator) if f is not None) for v in values]
    return products, denominator


def unanchored_sums(
    t: Array, x: Array, query_factor: Array, node_factor: Array, values: Array, term: Term
) -> list[Array]:
    """Two forward sums for K = 1/(t − x_j), poles and all. Not for differentiation.

    They are those of two channels, or of one channel and the total.
    """
    operands = Operands(t, jnp.zeros_like(t), x, query_factor, node_factor, values)
    sums = forward(operands, term, total=values.shape[1] == 1, anchored=False)
    return [sums[0][..., :1], sums[-1][..., -1:]]


def forward(operands: Operands, term: Term, total: bool, anchored: bool = True) -> list[Array]:
    """The sums over nodes."""
    anchor, offset, x, query_factor, node_factor, values = operands
    rank, channels = node_factor.shape[1], values.shape[1]
    # Values near the ends of the float range would not survive the merged products.
    scale = power_of_two(jnp.abs(values).max(0)) if anchored else jnp.ones(channels, x.dtype)
    values = values / scale[None]
    if total:
        values = jnp.concatenate([values, jnp.ones_like(values[:, :1])], 1)
    outer = offset if anchored and term.power == 0 else jnp.ones_like(offset)
    if rank == 1:
        values, outer = values * node_factor, outer * query_factor[..., 0]
    plain_total = total and channels == 1 and rank > 1  # spares a product with 1

    # A single pair of channels gets no axis of its own: XLA stores whatever passes through
    # a reshape on its way to several consumers.
    pairs = (-(-values.shape[1] // 2),) if values.shape[1] > 2 else ()
    lead = (None,) * len(pairs)

    def fractions(x: Array, node_factor: Array, values: Array) -> list[Fraction]:
        axes = range(1, anchor.ndim + 1)
        halves = in_pairs(jnp.unstack(values, axis=-1))
        out, own = [], term.factors(query_factor[lead])
        for j in range(len(x)):
            factors = [(f, node_factor[j, r]) for r, f in enumerate(own)]
            columns: list[Array | None] = [
                lax.expand_dims(h[:, j], axes) if pairs else h[j] for h in halves
            ]
            if plain_total:
                columns[1] = None
            pair = anchor[lead], offset[lead], x[j]
            out.append(_fraction(term, pair, factors if rank > 1 else [], columns))
        return out

    zeros = [jnp.zeros(pairs + anchor.shape, x.dtype)] * min(values.shape[1], 2)
    lazy = rank > 1 and not anchored  # to fuse into the one quotient
    halves = over_nodes(
        fractions, x, node_factor, values, zeros=zeros, rank=rank, power=term.power, lazy=lazy
    )
    sums = [s * outer for s in from_pairs(halves, channels + total)]
    scaled = jnp.stack([sums[c] * scale[c] for c in range(channels)], -1)
    return [scaled, sums[-1][..., None]] if total else [scaled]


def transposed(operands: Operands, term: Term, devices: int) -> Array:
    """The sums over queries."""
    anchor, offset, x, query_factor, node_factor, values = operands
    rank, channels = node_factor.shape[1], values.shape[-1]
    if term.power == 0:
        values = values * offset[..., None]
    if rank == 1:
        values = values * query_factor

    def expand(queries: list[Array], columns: list[Array]) -> list[Any]:
        anchor, offset, *factors = queries
        factors = term.end.factors(factors[0]) if factors and term.end else factors
        return [anchor, offset, factors, in_pairs(columns)]

    def fractions(
        anchor: Array, offset: Array, own: list[Array], columns: list[Array]
    ) -> list[Fraction]:
        factors = [(f, node_factor[:, r, None]) for r, f in enumerate(own)]
        return [_fraction(term, (anchor, offset, x[:, None]), factors, columns)]

    queries = [anchor, offset, *(jnp.unstack(query_factor, axis=-1) if rank > 1 else [])]
    width = len(x) * -(-channels // 2)
    sizes = {"width": width, "rank": rank, "power": term.power, "devices": devices}
    (halves,) = over_queries(fractions, expand, queries, jnp.unstack(values, axis=-1), **sizes)
    out = jnp.stack(from_pairs(halves, channels), -1)
    return out * node_factor if rank == 1 else out
