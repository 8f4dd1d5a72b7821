"""The kernel for many channels, on any platform: tiles of the term matrix times the values."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._arrays import dot, row_sums
from jaxfh._loops import Tiling, map_tiles, scan
from jaxfh._primitives import Target
from jaxfh._sums.terms import Operands, Term, term_matrix


def matrix_tile(nodes: int, target: Target) -> int:
    """Queries in a tile of a matrix: to stay in a CPU's cache, or to fill an accelerator."""
    return max(16, min(2**19 // nodes, 2**13) if target.cpu else 2**24 // nodes)


def forward(operands: Operands, term: Term, total: bool, target: Target) -> list[Array]:
    """The sums over nodes."""
    anchor, offset, x, query_factor, node_factor, values = operands

    def tile(anchor: Array, offset: Array, query_factor: Array) -> list[Array]:
        matrix = term_matrix(term, anchor, offset, x, query_factor, node_factor)
        return [dot(matrix, values), row_sums(matrix)] if total else [dot(matrix, values)]

    size = matrix_tile(len(x), target)
    return map_tiles(tile, anchor, offset, query_factor, size=size, devices=target.devices)


def transposed(operands: Operands, term: Term, target: Target) -> Array:
    """The sums over queries. Each device's share is added to the others' once, at the end."""
    anchor, offset, x, query_factor, node_factor, values = operands
    tiling = Tiling.plan(anchor.shape, matrix_tile(len(x), target), target.devices)

    def add_tile(sums: Array, tile: list[Array]) -> tuple[Array, None]:
        anchor, offset, query_factor, values = tile
        matrix = term_matrix(term, anchor, offset, x, query_factor, node_factor)
        share = jnp.einsum("...ij,...ic->...jc", matrix, values, precision=lax.Precision.HIGHEST)
        return sums + share, None

    tiles = [*map(tiling.split, (anchor, offset, query_factor)), tiling.split(values, "constant")]
    sums, _ = scan(add_tile, jnp.zeros((*tiling.blocks, len(x), values.shape[-1]), x.dtype), tiles)
    return sums.sum(range(len(tiling.blocks)))
