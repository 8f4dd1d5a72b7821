"""A batch of tables side by side: every array has the axes (nodes, channels, members).

XLA's CPU compiler vectorises only the last axis, and not if that is shifted or gathered.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._engine.arrays import shifted, take
from jaxfh._engine.pytrees import PyTree
from jaxfh._engine.workarounds import any_in_batch


def side_by_side(function: Callable[..., PyTree], may_share: bool = True) -> Callable[..., PyTree]:
    """`function(x, *arrays)` for a single member, which `vmap` calls with all of its members.

    If they `may_share` their nodes x and do, they become channels of one member.
    """

    def together(size: int, batched: list[bool], *arrays: Array) -> tuple[PyTree, PyTree]:
        x, *rest = (
            jnp.moveaxis(a, 0, -1) if own else jnp.broadcast_to(a[..., None], (*a.shape, size))
            for a, own in zip(arrays, batched, strict=True)
        )
        if may_share and not batched[0]:
            out = alone(arrays[0], *(lax.collapse(a, a.ndim - 2) for a in rest))
            out = jax.tree.map(lambda a: a.reshape(*a.shape[:-1], *rest[0].shape[-2:]), out)
        else:
            out = function(x, *rest)
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), out), jax.tree.map(
            lambda _: True, out
        )

    def alone(*arrays: Array) -> PyTree:
        return jax.tree.map(lambda a: a[..., 0], function(*(a[..., None] for a in arrays)))

    wrapped = jax.custom_batching.custom_vmap(alone)
    wrapped.def_vmap(together)
    return wrapped


def preceding(a: Array, by: int | Array = 1, most: int = 1) -> Array:
    """The entry of an earlier node, or 0 if there is none."""
    padded = jnp.pad(a, ((most, 0), (0, 0), (0, 0)))
    return padded[: len(a)] if most == 1 else lax.dynamic_slice_in_dim(padded, most - by, len(a))


class Index(NamedTuple):
    """A node for each node: one for all members, or one for each."""

    nodes: Array  # (nodes, 1, 1 or members)

    def _where(self, a: Array) -> tuple[Array, ...]:
        if self.nodes.shape[2] == 1:
            return (self.nodes[:, 0, 0],)
        return self.nodes, *(lax.broadcasted_iota(jnp.int32, a.shape, axis) for axis in (1, 2))

    def gather(self, a: Array) -> Array:
        """The entries there."""
        return take(a, self._where(a))

    def scatter(self, into: Array, a: Array) -> Array:
        """Add entries there."""
        return into.at[self._where(a)].add(a, mode="promise_in_bounds", wrap_negative_indices=False)


class Windows(NamedTuple):
    """Each node's window of one degree."""

    first: Index
    newest: Index
    leftwards: Array


class Runs(NamedTuple):
    """`taylor.room` of each member, and whether any member has a repeat."""

    before: Array
    after: Array
    differ: Array

    def _windows(self, j: Array) -> Windows:
        back = [jnp.minimum(jnp.maximum(i >> 1, i - self.after), self.before) for i in (j, j - 1)]
        first, leftwards = (
            lax.broadcasted_iota(jnp.int32, self.after.shape, 0) - back[0],
            back[0] > back[1],
        )
        last = jnp.minimum(first + j, len(first) - 1)
        return Windows(Index(first), Index(jnp.where(leftwards, first, last)), leftwards)

    def at_windows(self, j: Array, move: Callable[[Windows], PyTree]) -> PyTree:
        """`move(windows)`. Whole rows are moved if the members have the same runs."""
        common = self._replace(before=self.before[..., :1], after=self.after[..., :1])
        if self.after.shape[2] == 1:
            return move(self._windows(j))
        return lax.cond(
            self.differ, lambda: move(self._windows(j)), lambda: move(common._windows(j))
        )


def runs_of(x: Array, d: int) -> Runs:
    """The runs of sorted nodes."""
    k, stops = lax.broadcasted_iota(jnp.int32, x.shape, 0), shifted(x, 1) == x
    differ = any_in_batch(stops[:-1])

    def spread(_: Array, room: tuple[Array, Array]) -> tuple[Array, Array]:
        before = preceding(jnp.where(stops, 0, jnp.minimum(room[0] + 1, d)))
        return before, jnp.where(stops, 0, jnp.minimum(shifted(room[1], 1) + 1, d))

    room = jnp.minimum(k, d), jnp.minimum(len(x) - 1 - k, d)
    before, after = lax.fori_loop(jnp.int32(0), jnp.int32(d) * differ, spread, room)
    return Runs(before, after, differ)
