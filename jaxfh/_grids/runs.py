"""A faster copy of `one_point` for a linear grid.

From JAX 0.10.2 to 0.12.2, XLA's CPU compiler fuses a gather of runs along the last axis into the
sums that follow, but not a gather of whole blocks. Benchmark: grid_tables.
"""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._engine.arrays import add, combination, take, total
from jaxfh._engine.tiling import threaded_scan
from jaxfh._pieces.band import Window

_UNROLLED = 64  # runs that one fusion can hold


def suits_one(widths: Sequence[int]) -> bool:
    """Whether a single point's runs are quicker than its products: long, and without a loop."""
    return max(widths) > 2 and len(widths) <= 3 and math.prod(widths[:-1]) <= _UNROLLED


def by_runs(grid: Array, windows: Sequence[Window]) -> Array:
    """The columns of a `real_grid` at the points that have these windows."""
    *shape, channels = grid.shape
    *widths, run_width = (window.rows.shape[-1] for window in windows)
    rows = [window.rows.T for window in windows]
    strides = [math.prod(shape[i + 1 :]) * channels for i in range(len(shape))]
    corner = add([window.start * stride for window, stride in zip(windows, strides, strict=True)])

    flat = grid.ravel()

    def run(start: Array) -> Array:
        length = run_width * channels
        return lax.dynamic_slice(flat, (start,), (length,), allow_negative_indices=False)

    def unrolled(start: Array, axis: int) -> Array:
        """The runs from `start` on, contracted along this axis and the later ones but the last."""
        if axis == len(widths):
            return jax.vmap(run)(start) if start.ndim else run(start)
        parts = (unrolled(start + k * strides[axis], axis + 1) for k in range(widths[axis]))
        return combination(rows[axis][..., None], parts)

    # One or two axes are unrolled, and a loop goes over all the offsets along the earlier ones.
    looped = max(len(widths) - (2 if math.prod(widths[-2:]) <= _UNROLLED else 1), 0)

    def add_runs(runs: Array, offset: Array) -> tuple[Array, None]:
        factor = math.prod(take(rows[i], offset[i])[:, None] for i in range(looped))
        start = corner + add([offset[i] * strides[i] for i in range(looped)])
        return runs + factor * unrolled(start, looped), None

    if looped:
        offsets = np.array(list(itertools.product(*map(range, widths[:looped]))), np.int32)
        zeros = jnp.zeros((len(corner), run_width * channels), grid.dtype)
        runs, _ = threaded_scan(add_runs, zeros, jnp.asarray(offsets))
    else:
        runs = unrolled(corner, 0)
    by_channel = runs.reshape(*corner.shape, run_width, channels).mT
    products = by_channel * windows[-1].rows[..., None, :]
    return total(products) if corner.ndim else products.sum(-1)  # which fuses into a loop's step
