"""The rows of a curve in the order of t, where each can be compared with the one before."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._calibration.placement import SAMPLE, scattered
from jaxfh._engine.arrays import count_of, shifted, take

_RUNS = 16  # of neighbours that stand for very many rows
_FILL = 0.6  # of the sample that they take on average; their lengths are left to chance


class Neighbours(NamedTuple):
    """All rows or some runs of them, by ascending t. Entries that are not `real` come last."""

    indices: Array  # of each among the rows
    t: Array
    real: Array
    linked: Array  # whether the entry before is the row before

    def links(self, kept: Array) -> Array:
        """Where an error follows from the one before. A row that is not `kept` breaks the chain."""
        return self.linked & kept & shifted(kept, -1)


def _sorted(key: Array) -> tuple[Array, Array]:
    """The sorted keys and their indices. Ties keep their order."""
    index = jnp.arange(len(key), dtype=jnp.int32)
    key, index = lax.sort((key, index), num_keys=1, is_stable=True)
    return key, index


def all_rows(t: Array, used: Array) -> Neighbours:
    """Every row that is used."""
    key, index = _sorted(jnp.where(used, t, jnp.inf))
    real = key < jnp.inf
    is_first = jnp.arange(len(t), dtype=jnp.int32) == 0
    return Neighbours(indices=index, t=take(t, index), real=real, linked=real & ~is_first)


def some_runs(t: Array, used: Array) -> Neighbours:
    """The rows in some narrow windows of t. Sorting them all would take longer than their fit."""
    rows = len(t)
    # A key that follows t and breaks its ties, so that a window can hold a part of a tie.
    low = t.min()
    key = (t - low) / (t.max() - low) + 1e-9 / rows * jnp.arange(rows, dtype=t.dtype)
    key = jnp.where(used, key, jnp.inf)

    # The quantiles of a sample place the windows, each in the middle of its share of the rows.
    sample = jnp.sort(take(key, scattered(rows)))
    last = jnp.maximum((sample < jnp.inf).sum(dtype=jnp.int32) - 1, 0)
    share = jnp.minimum(_FILL * SAMPLE / used.sum(dtype=t.dtype), 1)
    sides = np.array([[-0.5], [0.5]], t.dtype)
    ranks = (np.arange(_RUNS, dtype=t.dtype) + 0.5 + share * sides) / _RUNS * last.astype(t.dtype)
    before = ranks.astype(jnp.int32)
    left = take(sample, before)
    starts, ends = left + (ranks % 1) * (take(sample, jnp.minimum(before + 1, last)) - left)

    inside = jnp.zeros(rows, bool)
    for start, end in zip(starts, ends, strict=True):
        inside |= (key >= start) & (key < end)
    counts = jnp.cumsum(inside, dtype=jnp.int32)
    places = jnp.arange(SAMPLE, dtype=jnp.int32)
    members = jnp.minimum(search.multisect(jnp.pad(counts, (1, 0)), places), rows - 1)

    own, order = _sorted(jnp.where(places < counts[-1], take(key, members), jnp.inf))
    index = take(members, order)
    run = (own[:, None] >= starts[None]).sum(1, dtype=jnp.int32)
    real = own < jnp.inf
    linked = real & (places > 0) & (run == shifted(run, -1))
    return Neighbours(indices=index, t=take(t, index), real=real, linked=linked)


def windows(values: Array, width: int) -> Array:
    """A row for each entry, with the `width` entries that end at it. The first are filled by 0."""
    index = jnp.arange(len(values), dtype=jnp.int32)[:, None] + np.arange(width, dtype=np.int32)
    return take(jnp.pad(values, (width - 1, 0)), index)


def running_median(values: Array, real: Array, width: int) -> Array:
    """That of the real entries among the `width` around each. At an end the window stays inside.

    It is found by counting, since from JAX 0.10.2 to 0.12.2 XLA is slow to sort many short rows.
    Benchmark: workarounds, counted_median.
    """
    count = len(values)
    width = min(width, count)
    places = jnp.arange(count, dtype=jnp.int32)
    end = jnp.where(real, places + 1, 0).max()
    starts = jnp.clip(places - width // 2, 0, jnp.maximum(end - width, 0))
    near = take(
        jnp.where(real, values, jnp.inf), starts + np.arange(width, dtype=np.int32)[:, None]
    )
    half = (near < jnp.inf).sum(0, dtype=jnp.int32) // 2
    not_above = sum((row[None] <= near).astype(jnp.int32) for row in near)
    return jnp.where(not_above > half[None], near, jnp.inf).min(0)


def resolution(values: Array, linked: Array) -> Array:
    """The step to which values were rounded, if that has made many neighbours equal; else 0."""
    steps = jnp.abs(values - shifted(values, -1))
    least = jnp.where(linked & (steps > 0), steps, jnp.inf).min()
    ties = count_of(linked & (steps == 0), steps.dtype)
    single_steps = count_of(linked & (steps > 0) & (steps < 1.01 * least), steps.dtype)
    # One outlier among equal values makes two steps of one size, and is no rounding.
    is_rounded = (10 * ties > count_of(linked, steps.dtype)) & (single_steps > 4)
    return jnp.where(is_rounded, least, 0)
