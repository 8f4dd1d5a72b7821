"""The barycentric quotient and its derivatives, for sorted nodes and real columns of y.

Numerator and denominator are both multiplied by δ = t − x_k, for the nearest node k, and
close to an end by z^e, for the distance z to that end. That clears every pole near t.
Derivatives are quotients of Taylor series, held as lists of coefficients.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._arrays import add, power_of_two, row_sums, take, with_value
from jaxfh._loops import materialise
from jaxfh._search import count_edges, unevenness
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

_Series = list[Array]


class Queries(NamedTuple):
    """Queries placed among the nodes, in a unit that keeps products of distances in range."""

    t: Array  # before any shift
    shift: Array | None
    nearest: Array  # index of the nearest node
    anchor: Array  # that node
    offset: Array  # t minus the anchor, never 0
    hit: Array  # whether r(t) is that node's y, to far below rounding
    x: Array  # all nodes
    per_unit: Array  # the power of two that t and x were multiplied by


def place(t: Array, x: Array, shift: Array | None = None) -> Queries:
    """Place t + shift, a sum that is never rounded, among the sorted nodes x."""
    fixed = lax.stop_gradient(x)
    if len(x) == 1:
        closest = per_unit = jnp.ones((), x.dtype)
        nearest = jnp.zeros_like(t, jnp.int32)
    else:
        gaps = jnp.diff(fixed)
        per_unit = 1 / power_of_two(jnp.sqrt(gaps.min()) * jnp.sqrt(fixed[-1] - fixed[0]))
        closest = gaps.min() * per_unit
        middles = fixed[:-1] + gaps / 2
        middles = jnp.where(middles > fixed[:-1], middles, fixed[1:])  # for adjacent floats
        nearest = count_edges(t if shift is None else t + shift, middles, unevenness(middles))
    t, x = t * per_unit, x * per_unit
    anchor = take(x, nearest)
    offset = t - lax.stop_gradient(anchor)
    if shift is not None:
        shift = shift * per_unit
        offset += shift
    # Stepping eps² off a node changes no digit, and spares the kernels a test for 0/0.
    tiny = closest * float(jnp.finfo(x.dtype).eps) ** 2
    hit = jnp.abs(offset) < tiny
    offset += jnp.where(hit, 2 * tiny, 0)
    if len(x) == 1:
        hit = jnp.isfinite(offset)
    return Queries(t, shift, nearest, anchor, offset, hit, x, per_unit)


def _multiply(a: Sequence[Array], b: Sequence[Array]) -> _Series:
    return [add([a[i] * b[k - i] for i in range(k + 1)]) for k in range(len(a))]


def _divide(a: _Series, b: _Series) -> _Series:
    out: _Series = []
    for k in range(len(a)):
        out.append(add([a[k], *(-b[k - i] * out[i] for i in range(k))]) / b[0])
    return out


def _taylor_term(order: int) -> tuple[int, Term]:
    """The Taylor coefficient of δ/u = 1 − g/u in t, as a sign and a term."""
    return (1, Term()) if order == 0 else ((-1) ** (order + 1), Term(order + 1, gap=True))


class Part(NamedTuple):
    """A run of nodes, on which w_j(t) contributes outer(t) · (inner(t) · table[j])."""

    nodes: slice
    table: Array  # (nodes, rank)
    inner: _Series  # of Q + (rank,); a single coefficient if constant
    outer: _Series | None = None  # of Q + (1,); None for 1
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

    def series(z: Array) -> _Series:
        if whole:
            return [End(e, k).stacked(z) * per_h**k for k in range(nu + 1)]
        return [End(e, k).factors(z, 1)[0][..., None] * per_h**k for k in range(nu + 1)]

    lower, upper = distance(q.x[0]), distance(q.x[-1])
    factors = series(lower), series(upper)
    alpha, beta = ([c[..., :1] for c in end] for end in factors)
    if whole:
        rest = count - d
        table = [xi, jnp.pad(zeta, ((0, rest), (0, 0))), jnp.pad(eta, ((rest, 0), (0, 0)))]
        both = zip(_multiply(factors[0], beta), _multiply(factors[1], alpha), strict=True)
        inner = [jnp.concatenate([a, b[..., 1:]], -1) for a, b in both]
        return [Part(slice(None), jnp.concatenate(table, 1), inner)]
    shared = max(2 * d - count, 0)  # nodes at both ends, whose ξ goes with the lower one
    upper_xi = jnp.pad(xi[count - d + shared :], ((shared, 0), (0, 0)))
    interior = Part(slice(d, count - d), xi[d : count - d], one, _multiply(alpha, beta))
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


_Summation = Callable[[Part, Term, Array], Sequence[Array]]


def _part_series(part: Part, nu: int, summation: _Summation) -> list[_Series]:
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
    return [series if part.outer is None else _multiply(part.outer, series) for series in both]


def _fraction(runs: list[Part], nu: int, summation: _Summation) -> list[_Series]:
    """The series of the numerator and of the denominator."""
    shares = [_part_series(part, nu, summation) for part in runs]
    return [[add(terms) for terms in zip(*side, strict=True)] for side in zip(*shares, strict=True)]


def quotient(q: Queries, runs: list[Part], orders: range, summation: _Summation) -> list[Array]:
    """Derivatives of numerator over denominator, whose parts `summation` sums."""
    series = _divide(*_fraction(runs, orders[-1], summation))
    # One factor at a time, since a power of the unit alone may overflow.
    return [math.prod((k * q.per_unit for k in range(1, nu + 1)), start=series[nu]) for nu in orders]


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
        pair = [finished(k, s / packed.imag) for k, s in zip(range(c, y.shape[1]), sums, strict=False)]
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
