"""The barycentric quotient and its derivatives, for sorted nodes and real columns of y.

Numerator and denominator are both multiplied by δ = t − x_k, for the nearest node k, so
that neither has a pole near t. Derivatives are quotients of their Taylor series.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._arrays import add, power_of_two, row_sums, take, with_value
from jaxfh._loops import materialise
from jaxfh._parts import Part, parts
from jaxfh._placement import Queries, place
from jaxfh._series import Series, divide, multiply
from jaxfh._sums import (
    FEW_CHANNELS,
    FEW_PAIRS,
    End,
    Operands,
    Term,
    node_sums,
    term_matrix,
    unanchored_sums,
)
from jaxfh._weights import Weights


def _taylor_term(order: int) -> tuple[int, Term]:
    """The Taylor coefficient of δ/u = 1 − g/u in t, as a sign and a term."""
    return (1, Term()) if order == 0 else ((-1) ** (order + 1), Term(order + 1, gap=True))


_Summation = Callable[[Part, Term, Array], Sequence[Array]]


def _part_series(part: Part, nu: int, summation: _Summation) -> list[Series]:
    """One part's share of the numerator and of the denominator, by Leibniz's rule."""
    orders = []
    for k in range(nu + 1):
        products = []
        for i in range(k + 1):  # the order of the inner factor
            sign, term = _taylor_term(k - i)
            if part.per_h is not None:
                term = replace(term, end=End(part.table.shape[1] - 1, i))
                sums = summation(part, term, part.inner[0])
                products.append([s * (sign * part.per_h**i) for s in sums])
            elif i < len(part.inner):
                products.append([s * sign for s in summation(part, term, part.inner[i])])
        orders.append([add(column) for column in zip(*products, strict=True)])
    both = [list(series) for series in zip(*orders, strict=True)]
    return [series if part.outer is None else multiply(part.outer, series) for series in both]


def _fraction(runs: list[Part], nu: int, summation: _Summation) -> list[Series]:
    """The series of the numerator and of the denominator."""
    shares = [_part_series(part, nu, summation) for part in runs]
    return [[add(terms) for terms in zip(*side, strict=True)] for side in zip(*shares, strict=True)]


def quotient(q: Queries, runs: list[Part], orders: range, summation: _Summation) -> list[Array]:
    """Derivatives of numerator over denominator, whose parts `summation` sums."""
    series = divide(*_fraction(runs, orders[-1], summation))
    # One factor at a time, since a power of the unit alone may overflow.
    return [
        math.prod((k * q.per_unit for k in range(1, nu + 1)), start=series[nu]) for nu in orders
    ]


def _exact_at_nodes(q: Queries, exact: Array, out: Array) -> Array:
    return jnp.where(q.hit[..., None], with_value(exact, out), out)


def part_sums(q: Queries, y: Array, part: Part, term: Term, inner: Array) -> Sequence[Array]:
    """One part's share of the numerator and of the denominator."""
    nodes = part.nodes
    return node_sums(Operands(q.anchor, q.offset, q.x[nodes], inner, part.table, y[nodes]), term)


def derivatives(
    t: Array, w: Weights, y: Array, orders: range, shift: Array | None = None
) -> list[Array]:
    """Derivatives of r at t + shift, for y of shape (n+1, channels): t.shape + (channels,)."""
    q = place(t, w.x, shift)
    whole = y.shape[1] > FEW_CHANNELS or t.size * len(y) <= FEW_PAIRS
    out = quotient(q, parts(q, w, orders[-1], whole), orders, partial(part_sums, q, y))
    if 0 in orders:
        out[0] = _exact_at_nodes(q, take(y, q.nearest), out[0])
    return out


def value_on_cpu(t: Array, w: Weights, y: Array) -> Array:
    """r(t) without the factor δ: faster, but with wrong derivatives at the nodes.

    A pass yields two sums: first a channel and the denominator, then two channels each.
    """
    q = place(t, w.x)
    scale = power_of_two(jnp.abs(y).max(0))  # y/δ must not overflow

    def two_sums(q: Queries, channels: slice) -> list[Array]:
        values = y[:, channels] / scale[None, channels]

        def summation(part: Part, term: Term, inner: Array) -> Sequence[Array]:
            nodes = part.nodes
            return unanchored_sums(q.t, q.x[nodes], inner, part.table, values[nodes], term)

        return [series[0][..., 0] for series in _fraction(parts(q, w, 0), 0, summation)]

    def finished(c: int, quotient: Array) -> Array:
        return jnp.where(q.hit, take(y[:, c], q.nearest), quotient * scale[c])

    numerator, denominator = two_sums(q, slice(1))
    first = finished(0, numerator / denominator)
    if y.shape[1] == 1:
        return first[..., None]
    packed = materialise(lax.complex(first, denominator))
    columns = [packed.real]
    for c in range(1, y.shape[1], 2):
        # A fresh copy of x, or XLA would store every term that two passes have in common.
        sums = two_sums(q._replace(x=materialise(q.x)), slice(c, c + 2))
        pair = [
            finished(k, s / packed.imag) for k, s in zip(range(c, y.shape[1]), sums, strict=False)
        ]
        both = materialise(lax.complex(pair[0], pair[-1]))
        columns += [both.real, both.imag][: len(pair)]
    return jnp.stack(columns, -1)


def basis_derivatives(t: Array, w: Weights, orders: range) -> list[Array]:
    """Derivatives of every basis function, each of shape t.shape + (n+1,)."""
    q = place(t, w.x)

    def summation(part: Part, term: Term, inner: Array) -> tuple[Array, Array]:
        matrix = term_matrix(term, q.anchor, q.offset, q.x, inner, part.table)
        return matrix, row_sums(matrix)

    out = quotient(q, parts(q, w, orders[-1], whole=True), orders, summation)
    if 0 in orders:
        exact = q.nearest[..., None] == lax.broadcasted_iota(jnp.int32, out[0].shape, t.ndim)
        out[0] = _exact_at_nodes(q, exact.astype(t.dtype), out[0])
    return out


def absolute_basis_sum(t: Array, w: Weights, shift: Array | None = None) -> Array:
    """The Lebesgue function at t + shift, of shape t.shape."""
    q = place(t, w.x, shift)

    def summation(part: Part, term: Term, inner: Array) -> Sequence[Array]:
        pairs = q.anchor, q.offset, q.x[part.nodes], inner
        if part.table.shape[1] > 1:  # few nodes, whose weights have signs that depend on t
            matrix = term_matrix(term, *pairs, part.table)
            return row_sums(jnp.abs(matrix)), row_sums(matrix)
        ones = jnp.ones_like(part.table)
        signed = Operands(*pairs, ones, part.table)
        absolute = Operands(*pairs, ones, jnp.abs(part.table))
        (magnitude,) = node_sums(absolute, Term(absolute=True), total=False)
        return jnp.abs(magnitude), *node_sums(signed, term, total=False)

    shares = []
    for part in parts(q, w, 0, whole=len(w.x) < 2 * w.d):  # no node may be in two parts
        magnitude, signed = (series[0] for series in _part_series(part, 0, summation))
        shares.append((jnp.abs(magnitude), signed))
    magnitude, signed = (add(column) for column in zip(*shares, strict=True))
    return (magnitude / jnp.abs(signed))[..., 0]
