"""The choice of a kernel, made when the platform and all the shapes are known."""

import math

import jax.numpy as jnp
from jax import Array

from jaxfh._primitives import Target
from jaxfh._sums import fused, merged, tiled
from jaxfh._sums.terms import UNROLLED_RANK, Operands, Term

FEW_CHANNELS = 7
FEW_PAIRS = 2**15  # on the CPU a matrix this small is as fast, and much quicker to compile


def by_channel(pairs: float, channels: int, rank: int, target: Target) -> bool:
    """Whether to sum channel by channel, not by a product of matrices."""
    maybe_sharded = math.gcd(channels, target.devices) > 2  # channels would be gathered
    return (
        0 < channels <= FEW_CHANNELS
        and rank <= UNROLLED_RANK
        and pairs > (FEW_PAIRS if target.cpu else 0)
        and not maybe_sharded
    )


def run(
    operands: Operands, term: Term, transposed: bool, total: bool, target: Target
) -> list[Array]:
    """Compute one unbatched sum."""
    shape = operands.anchor.shape
    names = ["anchor", "offset", "query_factor", *(["values"] if transposed else [])]
    arrays = {name: getattr(operands, name) for name in names}
    flat = {
        name: a.reshape(target.flat(shape) + a.shape[len(shape) :]) for name, a in arrays.items()
    }
    out = _fastest(operands._replace(**flat), term, transposed, total, target)
    return out if transposed else [a.reshape(*shape, a.shape[-1]) for a in out]


def _fastest(
    operands: Operands, term: Term, transposed: bool, total: bool, target: Target
) -> list[Array]:
    nodes, rank = operands.node_factor.shape
    channels = operands.values.shape[-1]
    pairs = operands.anchor.size * nodes
    if transposed and pairs == 0:
        return [jnp.zeros((nodes, channels), operands.x.dtype)]
    if not by_channel(pairs, channels, rank, target):
        if transposed:
            return [tiled.transposed(operands, term, target)]
        return tiled.forward(operands, term, total, target)
    if transposed:
        if target.cpu:
            return [merged.transposed(operands, term, target.devices)]
        return [fused.transposed(operands, term)]
    return (merged if target.cpu else fused).forward(operands, term, total)
