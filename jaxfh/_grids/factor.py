"""One axis of a grid: where its values lie, and what can be done to them before the points."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._engine.arrays import A, take, to_columns
from jaxfh._method import Prepared
from jaxfh._pieces.band import Band, TaylorBasis, WindowedBasis

Factors = Sequence["Factor"]


class Factor(NamedTuple):
    """An axis's reader, and where the values for its slots lie in a caller's array."""

    windowed: WindowedBasis
    places: Array | None = None  # unless they lie in order
    seam: Array | None = None  # on a circle, two places that are one node; they may be the same

    @classmethod
    def of(cls, nodes: Prepared) -> "Factor":
        """For nodes `with_basis`. One that is its own reader minds its seam itself."""
        order, slots, seam = cast(tuple[Array | None, ...], (nodes.order, nodes.extension, None))
        if nodes.windowed and nodes.axis.periodic:
            ends = np.array([0, len(nodes.x) - 1], np.int32)
            seam = jnp.where(nodes.distinct < len(nodes.x), ends, 0)
            seam = seam if order is None else take(order, seam)
        return cls(nodes.windowed or nodes, slots if order is None else take(order, slots), seam)

    def to_read(self, slots: Array | None) -> Array:
        """The places for some slots or for all, whose values are then to be `merged`."""
        index = cast(Array, slots if self.places is None else take(self.places, slots))
        return index if self.seam is None else jnp.concatenate([index, self.seam[1:]])

    def merged(self, read: Array, index: Array, axis: int) -> Array:
        """The values in the slots, from those at the `index`."""
        if self.seam is None:
            return read
        own, last = jnp.split(read, [len(index) - 1], axis)
        first = (index[:-1] == self.seam[0]).reshape(-1, *[1] * (read.ndim - 1 - axis))
        return jnp.where(first, own / 2 + last / 2, own)


def real_grid(values: A, ndim: int, dtype: np.dtype) -> A:
    """The values with one axis of real columns in place of their channels."""
    columns = to_columns(
        values.reshape(math.prod(values.shape[:ndim]), *values.shape[ndim:]), 0, dtype
    )
    return columns.reshape(*values.shape[:ndim], columns.shape[1])


def along(function: Callable[[Array], Array], table: Array, axis: int) -> Array:
    """Apply a function of a matrix, whose rows run along one axis of the table."""
    table = jnp.moveaxis(table, axis, 0)
    out = function(lax.collapse(table, 1))
    return jnp.moveaxis(out.reshape(len(out), *table.shape[1:]), 0, axis)


def ahead(readers: Sequence[WindowedBasis]) -> list[int]:
    """The axes that can be expanded before the points are known, in their order."""
    first = [len(readers) - 1] * all(reader.kind == "limited" for reader in readers)
    found = first or [i for i in range(len(readers))[::-1] if readers[i].kind == "expanding"]
    return [i for i in found if not isinstance(readers[i], Band)]


def laid_out(factors: Factors, table: Array) -> tuple[Factors, Array]:
    """A `real_grid` in the order of the slots and expanded, and the factors that read it."""
    for i, factor in enumerate(factors):
        if factor.places is not None:
            table = factor.merged(take(table, index := factor.to_read(None), i), index, i)
    readers = [factor.windowed for factor in factors]
    for i in ahead(readers):
        reader = cast(TaylorBasis, readers[i])
        table, readers[i] = along(reader.expanded, table, i), reader.corners
    return [*map(Factor, readers)], table
