"""Where a grid's values lie along each axis, and what can be done to them before the points."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._engine.arrays import A, take, to_columns
from jaxfh._engine.unstable import Shaped
from jaxfh._method import Prepared
from jaxfh._pieces.band import Band, TaylorBasis, WindowedBasis

GridAxes = Sequence["GridAxis"]


class GridAxis(NamedTuple):
    """An axis's basis, and where the values for its windows lie in a caller's array."""

    basis: WindowedBasis
    places: Array | None = None  # for each index of a window, unless the values lie in order
    seam: Array | None = None  # on a circle, two places that are one node; they may be the same

    @classmethod
    def of(cls, nodes: Prepared) -> Self:
        """For nodes `with_basis`. One that is its own basis minds its seam itself."""
        order = cast(Array | None, nodes.order)
        places = cast(Array | None, nodes.extension)
        seam = None
        if nodes.windowed and nodes.axis.periodic:
            is_closed = nodes.distinct < len(nodes.x)
            seam = jnp.where(is_closed, np.array([0, len(nodes.x) - 1], np.int32), 0)
        if order is not None:
            places = take(order, places)
            seam = None if seam is None else take(order, seam)
        return cls(basis=nodes.windowed or nodes, places=places, seam=seam)

    def to_read(self, indices: Array | None) -> Array:
        """The places for some indices or for all, and last the far side of any seam."""
        places = cast(Array, indices if self.places is None else take(self.places, indices))
        return places if self.seam is None else jnp.concatenate([places, self.seam[1:]])

    def merged(self, values: Array, places: Array, axis: int) -> Array:
        """The values that were read from those places, with the mean of the two at the seam."""
        if self.seam is None:
            return values
        own, far_side = jnp.split(values, [len(places) - 1], axis)
        at_seam = (places[:-1] == self.seam[0]).reshape(-1, *[1] * (values.ndim - 1 - axis))
        return jnp.where(at_seam, own / 2 + far_side / 2, own)


def real_grid(values: A, ndim: int, dtype: np.dtype) -> A:
    """The values with one axis of real columns in place of their channels."""
    shape = values.shape[:ndim]
    columns = to_columns(values.reshape(math.prod(shape), *values.shape[ndim:]), 0, dtype)
    return columns.reshape(*shape, columns.shape[1])


def column_count(values: Shaped | np.ndarray, ndim: int) -> int:
    """The length of that axis."""
    channels = math.prod(values.shape[ndim:])
    return 2 * channels if values.dtype.kind == "c" else channels


def along(function: Callable[[Array], Array], grid: Array, axis: int) -> Array:
    """Apply a function of a matrix, whose rows run along one axis of the grid."""
    grid = jnp.moveaxis(grid, axis, 0)
    out = function(lax.collapse(grid, 1))
    return jnp.moveaxis(out.reshape(len(out), *grid.shape[1:]), 0, axis)


def expandable(axes: GridAxes) -> list[int]:
    """The axes that can be expanded before the points are known, in the order in which to do it.

    A limited axis sees the results of those before it. So it can only if it comes first of all.
    """
    backwards = range(len(axes))[::-1]
    if all(axis.basis.kind == "limited" for axis in axes):
        first = [*backwards[:1]]
    else:
        first = [i for i in backwards if axes[i].basis.kind == "expanding"]
    return [i for i in first if not isinstance(axes[i].basis, Band)]  # which is expanded already


def laid_out(axes: GridAxes, grid: Array) -> tuple[GridAxes, Array]:
    """A `real_grid` in the order of the windows and expanded, and the axes that read it."""
    for i, axis in enumerate(axes):
        if axis.places is not None:
            places = axis.to_read(None)
            grid = axis.merged(take(grid, places, i), places, i)
    bases = [axis.basis for axis in axes]
    for i in expandable(axes):
        basis = cast(TaylorBasis, bases[i])
        grid = along(basis.expanded, grid, i)
        bases[i] = basis.hermite
    return [GridAxis(basis) for basis in bases], grid
