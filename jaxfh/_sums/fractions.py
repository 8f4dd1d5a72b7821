"""Sums of fractions as XLA's CPU compiler likes them: unrolled blocks with few divisions.

Division is the slowest operation, and a/u + b/v = (av + bu)/(uv) removes most of it. An XLA
fusion has one output, so two sums share their denominators only as the two parts of a
complex number. Further pairs of sums lie on leading axes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._arrays import add
from jaxfh._loops import Tiling, materialise, scan

# One or two numerators over a common denominator.
Fraction = tuple[list[Array], Array]

_GROUP = 4  # fractions for each division
_NODES_PER_STEP = 48  # JAX 0.12 breaks up a fusion much larger than this
_FACTORS_PER_STEP = 96  # nodes times rank, for the same reason
_QUERIES_PER_STEP = 16
_LANES = 8  # queries side by side in the innermost loop of a sum over queries
_TILE = 2**15  # queries in a step of that sum, at most
_ACCUMULATORS = 2**17  # enough to be worth a second core, and few enough to stay in cache


def _merge(fractions: Sequence[Fraction]) -> Fraction:
    if len(fractions) == 1:
        return fractions[0]
    half = len(fractions) // 2
    (left, u), (right, v) = _merge(fractions[:half]), _merge(fractions[half:])
    return [a * v + b * u for a, b in zip(left, right, strict=True)], u * v


def _add_up(fractions: Sequence[Fraction], power: int) -> list[Array]:
    # Products of denominators would leave the range of float32, or at high powers of float64.
    group = _GROUP if fractions[0][1].dtype == jnp.float64 and power <= 2 else 1
    quotients = []
    for start in range(0, len(fractions), group):
        numerators, denominator = _merge(fractions[start : start + group])
        reciprocal = 1 / denominator
        quotients.append([numerator * reciprocal for numerator in numerators])
    return [add(column) for column in zip(*quotients, strict=True)]


def _pack(halves: Sequence[Array]) -> Array:
    return halves[0] if len(halves) == 1 else lax.complex(*halves)


def _unpack(packed: Array) -> list[Array]:
    return [packed.real, packed.imag] if jnp.iscomplexobj(packed) else [packed]


def in_pairs(columns: Sequence[Array], axis: int = 0) -> list[Array]:
    """Columns as two numerators: the even and the odd ones on a new axis, if more than two."""
    if len(columns) <= 2:
        return list(columns)
    padded = [*columns, *columns[: len(columns) % 2]]
    return [jnp.stack(padded[0::2], axis), jnp.stack(padded[1::2], axis)]


def from_pairs(halves: Sequence[Array], count: int, axis: int = 0) -> list[Array]:
    """The inverse of `in_pairs`."""
    if count <= 2:
        return list(halves)
    return [lax.index_in_dim(halves[c % 2], c // 2, axis, False) for c in range(count)]


def over_nodes(
    fractions: Callable[..., list[Fraction]],
    x: Array,
    *tables: Array,
    zeros: Sequence[Array],
    rank: int,
    power: int,
    lazy: bool = False,
) -> list[Array]:
    """Add up `fractions(x, *tables)`, which gives a fraction for each node in a block of rows.

    Rows of zeros must add nothing. `zeros` are empty sums, `rank` counts the products in a
    numerator, and `power` is that of a `Term`. A short `lazy` sum may fuse into its consumer.
    """
    steps = -(-len(x) // min(_NODES_PER_STEP // (1 + (power > 0)), _FACTORS_PER_STEP // rank))
    if steps == 1:
        sums = _add_up(fractions(x, *tables), power)
        return sums if lazy else _unpack(materialise(_pack(sums)))

    def add_block(sums: Array, block: list[Array]) -> tuple[Array, None]:
        return sums + _pack(_add_up(fractions(*block), power)), None

    widths = (0, -len(x) % steps)
    padded = [jnp.pad(x, widths, "edge"), *(jnp.pad(a, (widths, (0, 0))) for a in tables)]
    blocks = [a.reshape(steps, -1, *a.shape[1:]) for a in padded]
    return _unpack(scan(add_block, _pack(zeros), blocks)[0])


def over_queries(
    fractions: Callable[..., list[Fraction]],
    expand: Callable[..., Sequence[Any]],
    queries: Any,
    weights: Sequence[Array],
    *,
    width: int,
    rank: int,
    power: int,
    devices: int,
) -> list[list[Array]]:
    """Add up each of several fractions. Every node keeps an accumulator for each of many lanes.

    `expand(queries, weights)` prepares the arguments of `fractions` for a tile, and may give
    them leading axes, which the sums keep before their axis of nodes. `fractions` finds the
    nodes' axis second to last, with length 1. Weights of 0 must add nothing. `width`, about
    the number of accumulators in a lane, sizes the tiles.
    """
    unrolled = _QUERIES_PER_STEP // (1 if rank == 1 else 2)
    size = min(_TILE, unrolled * max(_LANES, _ACCUMULATORS // width))
    tiling = Tiling.plan(weights[0].shape, size, devices, multiple=unrolled * _LANES)

    def tile_sums(tile: Any, count: int) -> list[Array]:
        # A dynamic slice that is fused into the sums keeps them from being vectorised.
        arguments = materialise(expand(*tile))
        lanes = jax.tree.map(lambda a: a.reshape(*a.shape[:-1], -1, unrolled, _LANES), arguments)
        each = [
            fractions(*jax.tree.map(lambda a, i=i: a[..., i : i + 1, :], lanes))
            for i in range(count)
        ]
        return [_pack(_add_up(column, power)) for column in zip(*each, strict=True)]

    def add_tile(sums: list[Array], tile: Any) -> tuple[list[Array], None]:
        return [a + b for a, b in zip(sums, tile_sums(tile, unrolled), strict=True)], None

    tiles = jax.tree.map(tiling.split, queries), [tiling.split(a, "constant") for a in weights]
    with jax.numpy_rank_promotion("allow"):
        shapes = jax.eval_shape(lambda: tile_sums(jax.tree.map(lambda a: a[0], tiles), 1))
        sums, _ = scan(add_tile, [jnp.zeros(s.shape, s.dtype) for s in shapes], tiles)
    axes = (*range(-3 - len(tiling.blocks), -2), -1)
    return [[half.sum(axes) for half in _unpack(packed)] for packed in materialise(sums)]
