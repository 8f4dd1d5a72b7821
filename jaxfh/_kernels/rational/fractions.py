"""Sums of fractions over nodes or over queries, as each platform's compiler likes them.

On the CPU they are unrolled blocks with few divisions: a/u + b/v = (av + bu)/(uv). An XLA
fusion has one output, so two sums share their denominators only as the two parts of a complex
number. On an accelerator they are reductions with no loop, which would be a sequence of
kernel launches. There each sum divides for itself, or XLA would store the whole matrix.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._jax.arrays import add
from jaxfh._kernels import sizes
from jaxfh._kernels.workarounds import materialise
from jaxfh._primitive.tiling import Tiling, threaded_scan

# One or two numerators over a common denominator.
Fraction = tuple[list[Array], Array]

_GROUP = 4  # fractions for each division
_UNROLLED = 16  # queries for each accumulator in a step of a sum over queries
_LANES = 8  # queries side by side in the innermost loop of a sum over queries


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


def materialise_pair(halves: Sequence[Array]) -> list[Array]:
    """One or two real arrays, computed together and once."""
    return _unpack(materialise(_pack(halves)))


def over_nodes(
    fraction: Callable[..., Fraction],
    x: Array,
    *columns: Array,
    like: Array,
    cpu: bool,
    rank: int,
    power: int,
    lazy: bool = False,
) -> list[Array]:
    """Add up `fraction(x_j, *entries)`, two sums shaped `like` the queries, over the nodes.

    Entries of 0 must add nothing. `rank` counts the products in a numerator, and `power` the
    distances in a denominator. A short `lazy` sum may fuse into its consumer.
    """
    if not cpu:
        numerators, denominator = fraction(*(a[:, None] for a in (x, *columns)))
        return [(numerator / denominator).sum(0) for numerator in numerators]

    def block(*arrays: Array) -> list[Array]:
        entries = zip(*map(jnp.unstack, arrays), strict=True)
        return _add_up([fraction(*entry) for entry in entries], power)

    steps = -(-len(x) // min(sizes.NODES_PER_STEP // min(power, 2), sizes.FACTORS_PER_STEP // rank))
    if steps == 1:
        sums = block(x, *columns)
        return sums if lazy else materialise_pair(sums)
    widths = (0, -len(x) % steps)
    padded = [jnp.pad(x, widths, "edge"), *(jnp.pad(a, widths) for a in columns)]
    blocks = [a.reshape(steps, -1) for a in padded]
    start = _pack([jnp.zeros_like(like)] * 2)
    return _unpack(threaded_scan(lambda s, b: (s + _pack(block(*b)), None), start, blocks)[0])


def over_queries(
    fractions: Callable[..., list[Fraction]],
    expand: Callable[..., Sequence[Any]],
    queries: Any,
    weights: Sequence[Array],
    *,
    cpu: bool,
    width: int,
    rank: int,
    power: int,
) -> list[list[Array]]:
    """Add up each of several fractions. Every node keeps an accumulator for each of many lanes.

    `expand(queries, weights)` prepares the arguments of `fractions` for a tile, and may give
    them leading axes, which the sums keep before their axis of nodes. In `fractions` three axes
    follow those, with the nodes on the middle one. Weights of 0 must add nothing. `width`,
    about the number of accumulators in a lane, sizes the tiles.
    """
    if not cpu:
        arguments = jax.tree.map(lambda a: a[..., None, None, :], expand(queries, weights))
        return [[(a / u).sum((-3, -1)) for a in above] for above, u in fractions(*arguments)]
    unrolled = _UNROLLED // (1 if rank == 1 else 2)
    size = min(sizes.QUERIES_PER_STEP, unrolled * max(_LANES, sizes.ACCUMULATORS // width))
    tiling = Tiling.plan(weights[0].shape[0], size, multiple=unrolled * _LANES)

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

    tiles = jax.tree.map(tiling.split, queries), [tiling.split(a, zeros=True) for a in weights]
    shapes = jax.eval_shape(lambda: tile_sums(jax.tree.map(lambda a: a[0], tiles), 1))
    sums, _ = threaded_scan(add_tile, [jnp.zeros(s.shape, s.dtype) for s in shapes], tiles)
    return [[half.sum((-3, -1)) for half in _unpack(packed)] for packed in materialise(sums)]
