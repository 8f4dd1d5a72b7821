"""Faster copies of a linear grid and of its transpose, for many points."""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._engine.arrays import add, dot, take, total
from jaxfh._engine.lowering import threaded_scan
from jaxfh._pieces.band import Window

_UNROLLED = 64  # runs of coefficients that one fusion can hold


def by_runs(table: Array, windows: Sequence[Window]) -> Array:
    """Many points of a linear `real_grid`. XLA fuses gathers of runs, but not of whole windows."""
    (*shape, channels), (*widths, last) = table.shape, (w.rows.shape[1] for w in windows)
    strides = [math.prod(shape[i + 1 :]) * channels for i in range(len(shape))]
    looped = max(len(widths) - (2 if math.prod(widths[-2:]) <= _UNROLLED else 1), 0)
    corner = add([w.start * stride for w, stride in zip(windows, strides, strict=True)])
    rows = [w.rows.T for w in windows]

    def run(start: Array) -> Array:
        flat, length = table.reshape(-1), (last * channels,)
        return lax.dynamic_slice(flat, (start,), length, allow_negative_indices=False)

    def window(index: Array, axis: int) -> Array:
        if axis == len(widths):
            return jax.vmap(run)(index)
        parts = (window(index + k * strides[axis], axis + 1) for k in range(widths[axis]))
        return add([f[:, None] * a for f, a in zip(rows[axis], parts, strict=True)])

    def add_window(out: Array, place: Array) -> tuple[Array, None]:
        factor = math.prod(take(rows[i], place[i])[:, None] for i in range(looped))
        index = corner + add([place[i] * strides[i] for i in range(looped)])
        return out + factor * window(index, looped), None

    if looped:
        places = np.array(list(itertools.product(*map(range, widths[:looped]))), np.int32)
        start = jnp.zeros((len(corner), last * channels), table.dtype)
        runs, _ = threaded_scan(add_window, start, jnp.asarray(places))
    else:
        runs = window(corner, 0)
    return total(runs.reshape(-1, last, channels).swapaxes(1, 2) * rows[-1].T[:, None])


def spread(windows: Sequence[Window], shape: Sequence[int], out: Array) -> Array:
    """The gradient in a small `real_grid`, as a product of full matrices."""
    full, out = [], out.T
    for (rows, start, *_), length in zip(windows, shape, strict=True):
        place = jnp.arange(length, dtype=jnp.int32)[:, None] - start[None]
        inside = (place >= 0) & (place < rows.shape[1])
        full.append(jnp.where(inside, jnp.take_along_axis(rows.T, place, 0, mode="clip"), 0))
    for rows in full[:0:-1]:
        out = lax.collapse(rows[:, None] * out[None], 0, 2)
    return dot(full[0], out.T).reshape(*shape, len(out) // math.prod(shape[1:]))
