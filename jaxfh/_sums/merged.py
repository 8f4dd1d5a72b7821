"""The kernel for few channels on the CPU: unrolled blocks of merged fractions.

Division is the slowest operation, and a/u + b/v = (av + bu)/(uv) removes most of it. An XLA
fusion has one output, so two channels share their denominators only as the two parts of a
complex number.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._arrays import add, power_of_two
from jaxfh._loops import Tiling, materialise, scan
from jaxfh._sums.terms import Operands, Term

# Numerators, one for each channel, over a common denominator.
_Fraction = tuple[list[Array], Array]

_GROUP = 4  # fractions for each division
_NODES_PER_STEP = 48  # JAX 0.12 breaks up a fusion much larger than this
_FACTORS_PER_STEP = 96  # nodes times rank, for the same reason
_QUERIES_PER_STEP = 16
_LANES = 8  # queries side by side in the innermost loop of a transposed sum
_TILE = 2**14  # queries in a step of a transposed sum, at most
_ACCUMULATORS = 2**16  # enough to be worth a second core, and few enough to stay in cache


def _merge(fractions: Sequence[_Fraction]) -> _Fraction:
    if len(fractions) == 1:
        return fractions[0]
    half = len(fractions) // 2
    (left, u), (right, v) = _merge(fractions[:half]), _merge(fractions[half:])
    return [a * v + b * u for a, b in zip(left, right, strict=True)], u * v


def _add_up(fractions: Sequence[_Fraction], term: Term) -> list[Array]:
    # Products of denominators would leave the range of float32, or at high powers of float64.
    group = _GROUP if fractions[0][1].dtype == jnp.float64 and term.power <= 2 else 1
    quotients = []
    for start in range(0, len(fractions), group):
        numerators, denominator = _merge(fractions[start : start + group])
        reciprocal = 1 / denominator
        quotients.append([numerator * reciprocal for numerator in numerators])
    return [add(column) for column in zip(*quotients, strict=True)]


def _fraction(
    term: Term,
    pair: tuple[Array, Array, Array],
    factors: Sequence[tuple[Array, Array]],
    values: Sequence[Array | None],
) -> _Fraction:
    """One query against one node. Without factors, and for a value of None, take 1."""
    numerator, denominator = term.fraction(*pair)
    if factors:
        weight = add([a * b for a, b in factors])
        numerator = weight if numerator is None else weight * numerator
    products: list[Any] = [math.prod(f for f in (v, numerator) if f is not None) for v in values]
    return products, denominator


def _halves(values: Array) -> list[Array]:
    """Channels as the real and imaginary parts to be, each with the pairs on a first axis."""
    values = jnp.moveaxis(values, -1, 0)
    if len(values) == 1:
        return [values]
    values = jnp.concatenate([values, jnp.zeros_like(values[: len(values) % 2])])
    return [values[0::2], values[1::2]]


def _pack(halves: Sequence[Array]) -> Array:
    return halves[0] if len(halves) == 1 else lax.complex(*halves)


def _unpack(packed: Array) -> list[Array]:
    return [packed.real, packed.imag] if jnp.iscomplexobj(packed) else [packed]


def _channels(halves: Sequence[Array], count: int) -> list[Array]:
    """The inverse of `_halves`, as a list."""
    return [halves[c % 2][c // 2] for c in range(count)]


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

    # Pairs of channels lie on a first axis, unless there is only one: XLA stores whatever
    # passes through a reshape on its way to several consumers.
    lead = (None,) if values.shape[1] > 2 else ()

    def block(x: Array, node_factor: Array, values: Array) -> list[Array]:
        axes = range(1, anchor.ndim + 1)
        halves = _halves(values)
        fractions, own = [], term.factors(query_factor[lead])
        for j in range(len(x)):
            factors = [(f, node_factor[j, r]) for r, f in enumerate(own)]
            columns: list[Array | None] = [
                lax.expand_dims(h[:, j], axes) if lead else h[0, j] for h in halves
            ]
            if plain_total:
                columns[1] = None
            pair = anchor[lead], offset[lead], x[j]
            fractions.append(_fraction(term, pair, factors if rank > 1 else [], columns))
        return _add_up(fractions, term)

    steps = -(-len(x) // min(_NODES_PER_STEP // (1 + (term.power > 0)), _FACTORS_PER_STEP // rank))
    if steps > 1:
        widths = (0, -len(x) % steps)
        padded = [jnp.pad(x, widths, "edge")]
        padded += [jnp.pad(a, (widths, (0, 0))) for a in (node_factor, values)]
        blocks = [a.reshape(steps, -1, *a.shape[1:]) for a in padded]
        zero = _pack(
            [jnp.zeros((len(h),) * len(lead) + anchor.shape, x.dtype) for h in _halves(values)]
        )
        halves = _unpack(scan(lambda s, b: (s + _pack(block(*b)), None), zero, blocks)[0])
    elif rank > 1 and not anchored:  # short, and left to fuse into the one quotient
        halves = block(x, node_factor, values)
    else:
        halves = _unpack(materialise(_pack(block(x, node_factor, values))))
    sums = [s * outer for s in (_channels(halves, channels + total) if lead else halves)]
    scaled = jnp.stack([sums[c] * scale[c] for c in range(channels)], -1)
    return [scaled, sums[-1][..., None]] if total else [scaled]


def transposed(operands: Operands, term: Term, devices: int) -> Array:
    """The sums over queries: every node keeps one accumulator for each of many lanes."""
    anchor, offset, x, query_factor, node_factor, values = operands
    rank, channels = node_factor.shape[1], values.shape[-1]
    if term.power == 0:
        values = values * offset[..., None]
    if rank == 1:
        values = values * query_factor
    unrolled = _QUERIES_PER_STEP // (1 if rank == 1 else 2)
    size = min(_TILE, unrolled * max(_LANES, _ACCUMULATORS // len(x)))
    tiling = Tiling.plan(anchor.shape, size, devices, multiple=unrolled * _LANES)
    lead = (*tiling.blocks, tiling.size // (unrolled * _LANES))

    def queries(tile: Array, i: int) -> Array:
        return tile.reshape(*lead, unrolled, _LANES)[..., i : i + 1, :]

    def nodes(array: Array) -> Array:
        return array.reshape(*[1] * len(lead), -1, 1)

    def add_tile(sums: Array, tile: list[list[Array]]) -> tuple[Array, None]:
        pair, factors, columns = tile
        factors = term.end.factors(factors[0]) if factors and term.end else factors
        # A dynamic slice that is fused into the sums keeps them from being vectorised.
        (anchor, offset), factors, columns = materialise((pair, factors, columns))
        fractions = [
            _fraction(
                term,
                (queries(anchor, i), queries(offset, i), nodes(x)),
                [(queries(f, i), nodes(node_factor[:, r])) for r, f in enumerate(factors)],
                [queries(column, i) for column in columns],
            )
            for i in range(unrolled)
        ]
        return sums + _pack(_add_up(fractions, term)), None

    pair = [tiling.split(anchor), tiling.split(offset)]
    factors = [tiling.split(f) for f in jnp.unstack(query_factor, axis=-1)] if rank > 1 else []
    out = []
    for start in range(0, channels, 2):
        chosen = jnp.unstack(values, axis=-1)[start : start + 2]
        columns = [tiling.split(column, "constant") for column in chosen]
        zero = _pack([jnp.zeros((*lead, len(x), _LANES), x.dtype) for _ in columns])
        sums = materialise(scan(add_tile, zero, [pair, factors, columns])[0])
        out += [half.sum((*range(len(lead)), -1)) for half in _unpack(sums)]
    return jnp.stack(out, -1) * node_factor if rank == 1 else jnp.stack(out, -1)
