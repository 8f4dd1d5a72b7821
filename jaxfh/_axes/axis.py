"""An axis: sorted nodes on a line or on a circle.

Code that works on an axis sees its *edges*, which bound the intervals, and its *extension*, in
which the nodes go on for ever: round and round a circle, or as repeats of the ends of a line.
"""

from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple

import jax
import numpy as np

from jaxfh._engine.arrays import A, Index, constant, namespace, rounded, take


def wrap(t: A, start: A, period: A | float) -> A:
    """t in the turn from `start` up to, but not including, `start + period`.

    This is Cody and Waite's range reduction. The period and the number of turns are each split
    into halves, whose products are exact. So a t far away keeps its phase, whether or not the
    compiler fuses products with sums.
    """
    xp = namespace(t, start, period)
    t = rounded(t)
    info = np.finfo(xp.result_type(t, start))
    length = xp.asarray(period, info.dtype)
    half = (info.nmant + 2) // 2  # of the bits
    high = (constant(length).view(f"int{info.bits}") >> half << half).view(info.dtype)
    low = length - high

    def less(t: A, turns: A) -> A:
        return (t - turns * high) - turns * low

    t = less(t, xp.round(constant((t - start) / length) / 2.0**half) * 2.0**half)
    t = less(t, xp.floor(constant((t - start) / length)))
    # What is still outside is within its own rounding error of the seam. It keeps its derivative.
    is_outside = (t < start) | (t >= start + length)
    return xp.where(is_outside, constant(start) + (t - constant(t)), t)


class Unrolled(NamedTuple, Generic[A]):
    """A stretch of an axis's extension that holds all its intervals."""

    x: A
    nodes: A | None  # that each entry stands for; None if they are just those of the axis
    own: slice  # the axis's own intervals among those of x


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Axis(Generic[A]):
    """Sorted nodes on a line, in NumPy or in JAX."""

    x: A
    periodic: ClassVar[bool] = False

    @property
    def distinct(self) -> Index:
        """The number of nodes, less one that only closes a circle."""
        return len(self.x)

    @property
    def edges(self) -> A:
        """The ends of the intervals."""
        return self.x

    @property
    def breaks(self) -> A:
        """The edges of at least one interval, which for a single node is empty."""
        edges = self.edges
        return edges if len(edges) > 1 else namespace(edges).tile(edges, 2)

    def wrap(self, t: A) -> A:
        """t, moved by whole periods to lie between the edges, if there is a period."""
        return t

    def node_at(self, edge: A) -> A:
        """The node that lies on an edge."""
        return edge

    def merged(self, array: A, axis: int = 0) -> A:
        """An array along the nodes, in which two that are the same point have their mean."""
        return array

    def at_edges(self, y: A, axis: int = 0) -> A:
        """The values at the `edges`."""
        return y

    def at_breaks(self, y: A, axis: int = 0) -> A:
        """The values at the `breaks`."""
        y = self.at_edges(y, axis)
        return y if y.shape[axis] > 1 else namespace(y).concatenate([y, y], axis)

    def extended(self, index: A) -> tuple[A, A]:
        """The positions of some entries of the extension, and the nodes that they stand for."""
        node = namespace(self.x, index).clip(index, 0, len(self.x) - 1)
        return take(self.x, node), node

    def unrolled(self, margin: int) -> Unrolled[A]:
        """The extension over the breaks, and on a circle over `margin` more on each side."""
        if not self.periodic:
            if len(self.x) > 1:
                return Unrolled(x=self.x, nodes=None, own=slice(0, None))
            margin = 0
        count = len(self.breaks)
        x, nodes = self.extended(namespace(self.x).arange(-margin, count + margin, dtype=np.int32))
        return Unrolled(x=x, nodes=nodes, own=slice(margin, margin + count - 1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Circle(Axis[A]):
    """Sorted nodes in the turn that starts at the first.

    Data that are `closed` list their first node again one period on. That node keeps its place, so
    that shapes do not depend on values, and the last interval is then empty.
    """

    period: A
    closed: A  # 1.0 or 0.0
    periodic: ClassVar[bool] = True

    @property
    def distinct(self) -> Index:
        return len(self.x) - self.closed.astype(np.int32)

    @property
    def edges(self) -> A:
        xp = namespace(self.x)
        last = xp.where(self.closed > 0, self.x[-1:], self.x[:1] + self.period)
        return xp.concatenate([self.x, last])

    def wrap(self, t: A) -> A:
        return wrap(t, self.x[0], self.period)

    def node_at(self, edge: A) -> A:
        return namespace(edge).where(edge < self.distinct, edge, 0)

    def merged(self, array: A, axis: int = 0) -> A:
        xp = namespace(array, self.x)
        array = xp.moveaxis(array, axis, -1)
        index = xp.arange(len(self.x))
        at_seam = ((index == 0) | (index == len(index) - 1)) & (self.closed > 0)
        mean = array[..., :1] / 2 + array[..., -1:] / 2
        array = xp.where(at_seam[(None,) * (array.ndim - 1)], mean, array)
        return xp.moveaxis(array, -1, axis)

    def at_edges(self, y: A, axis: int = 0) -> A:
        y = self.merged(y, axis)
        first = y[(slice(None),) * axis + (slice(1),)]
        return namespace(y).concatenate([y, first], axis)

    def extended(self, index: A) -> tuple[A, A]:
        xp = namespace(self.x, index)
        turn, node = xp.divmod(index, self.distinct)
        # A repeat of the closing node must stay exactly a repeat in every turn.
        x = take(self.x, node)
        closes = (self.closed > 0) & (x == self.x[-1])
        turns = turn.astype(x.dtype) + closes.astype(x.dtype)
        return xp.where(closes, self.x[0], x) + turns * self.period, node


def axis_of(x: A, period: float | None) -> Axis[A]:
    """The axis of nodes that are sorted, and within one turn if there is a period."""
    if period is None:
        return Axis(x)
    length = namespace(x).asarray(period, x.dtype)
    closed = x[-1] >= x[0] + length
    return Circle(x=x, period=length, closed=closed.astype(x.dtype))
