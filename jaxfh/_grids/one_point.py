"""The value of a grid at one point, from the block of values in its windows.

The block is brought down to one value in three sweeps, each from the last axis to the first:

1. Along each "expanding" axis, the values become Taylor polynomials. That does not depend on the
   point, so the result is smooth in all those coordinates.
2. Along each axis that is not "limited", the block is contracted with the window's rows.
3. Along each "limited" axis, it is expanded and contracted at once. So each keeps the results of
   the others within their neighbours.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._engine.arrays import dot, take, with_value
from jaxfh._grids.layout import GridAxes, real_grid
from jaxfh._pieces.band import Band, TaylorBasis, Window, WindowedBasis

_Step = Callable[[Array], Array]  # from a matrix whose rows run along one axis, to new rows


def _block(axes: GridAxes, values: Array, windows: Sequence[Window]) -> Array:
    """The values in all the windows."""
    pairs = list(zip(axes, windows, strict=True))
    if all(axis.places is None and window.extra is None for axis, window in pairs):
        channels = values.shape[len(axes) :]
        corner = [window.start for window in windows] + [jnp.int32(0)] * len(channels)
        shape = (*(axis.basis.width for axis in axes), *channels)
        return lax.dynamic_slice(values, corner, shape, allow_negative_indices=False)

    places = [axis.to_read(window.indices(axis.basis.width)) for axis, window in pairs]
    block = take(values, jnp.ix_(*places))
    for i, axis in enumerate(axes):
        block = axis.merged(block, places[i], i)
    return block


def _sweep(block: Array, steps: Sequence[_Step | None]) -> Array:
    """Apply each axis's step, if it has one, to a block with its real columns first.

    Each step takes the last axis and puts its result first, so that nothing need be transposed.
    After all of them, the columns have come to be last.
    """
    for step in reversed(steps):
        matrix = lax.collapse(block, 0, -1).T
        rows = step(matrix) if step else matrix
        block = rows.reshape(len(rows), *block.shape[:-1])
    return jnp.moveaxis(block, -1, 0)


def _contracted(window: Window, matrix: Array) -> Array:
    return dot(matrix.T, window.rows)[None]


def _limited(basis: WindowedBasis, window: Window, t: Array, matrix: Array) -> Array:
    """The monotone curve at t, as a single row."""
    if not isinstance(basis, Band):  # it was not expanded beforehand
        taylor = cast(TaylorBasis, basis)
        matrix = taylor.expand(window.piece, matrix)
        basis = taylor.hermite
    value = dot(matrix.T, window.rows)

    # Rounding must not take it beyond the piece's two values.
    left = matrix[0]
    right = matrix[basis.width // 2]
    clipped = jnp.clip(value, jnp.minimum(left, right), jnp.maximum(left, right))
    clipped = jnp.where((t < basis.breaks[0]) | (t > basis.breaks[-1]), value, clipped)
    if window.extra is not None:  # the last node may be a jump
        clipped = jnp.where(t == basis.breaks[-1], value, clipped)
    return with_value(clipped, value)[None]


def columns(axes: GridAxes, values: Array, ts: Sequence[Array], windows: Sequence[Window]) -> Array:
    """The real columns at the point with the coordinates `ts`."""
    expansions: list[_Step | None] = []
    contractions: list[_Step | None] = []
    limitations: list[_Step | None] = []
    for (basis, *_), window, t in zip(axes, windows, ts, strict=True):
        expands = basis.kind == "expanding"
        is_limited = basis.kind == "limited"
        expansions.append(
            partial(cast(TaylorBasis, basis).expand, window.piece) if expands else None
        )
        contractions.append(None if is_limited else partial(_contracted, window))
        limitations.append(partial(_limited, basis, window, t) if is_limited else None)

    block = real_grid(_block(axes, values, windows), len(axes), ts[0].dtype)
    block = jnp.moveaxis(block, -1, 0)
    block = _sweep(block, expansions)
    block = _sweep(block, contractions)
    block = _sweep(block, limitations)
    return block.ravel()
