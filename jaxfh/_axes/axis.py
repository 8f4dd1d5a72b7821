"""An axis: sorted nodes on a line or on a circle.

Code that works on an axis sees its *edges*, which bound the intervals, and its *slots*, which
number the nodes on and on: round a circle, or past the end of a line.
"""

from dataclasses import dataclass
from typing import ClassVar, Generic

import jax
import numpy as np

from jaxfh._engine.arrays import A, Index, constant, namespace, rounded, take


def wrap(t: A, start: A, period: A | float) -> A:
    """t in the turn from `start` up to, but not including, `start + period`.

    The period and the number of turns are each split into halves, whose products are exact.
    So a t far away keeps its phase, whether or not the compiler fuses products with sums.
    """
    xp, t = namespace(t, start, period), rounded(t)
    info = np.finfo(xp.result_type(t, start))
    length, half = xp.asarray(period, info.dtype), (info.nmant + 2) // 2
    high = (constant(length).view(f"int{info.bits}") >> half << half).view(info.dtype)
    for turns, whole in (2.0**half, xp.round), (1.0, xp.floor):
        count = whole(constant((t - start) / length) / turns) * turns
        t = (t - count * high) - count * (length - high)
    # What is still outside is within its own rounding error of the seam.
    return xp.where((t < start) | (t >= start + length), constant(start) + (t - constant(t)), t)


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
        """The positions and the nodes of some slots. Beyond an end they repeat it."""
        node = namespace(self.x, index).clip(index, 0, len(self.x) - 1)
        return take(self.x, node), node

    def unrolled(self, margin: int) -> tuple[A, A | None, slice]:
        """`slots` for the breaks, and on a circle for `margin` more on each side.

        The nodes are None if they are just those of the axis. The slice finds its own intervals.
        """
        if len(self.x) > 1 and not self.periodic:
            return self.x, None, slice(0, None)
        margin, count = margin * self.periodic, len(self.breaks)
        x, nodes = self.extended(namespace(self.x).arange(-margin, count + margin, dtype=np.int32))
        return x, nodes, slice(margin, margin + count - 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Circle(Axis[A]):
    """Sorted nodes in the turn that starts at the first.

    A closed table lists its first node again one period on. That node keeps its place, so that
    shapes do not depend on values, and the last interval is then empty.
    """

    period: A
    closed: A  # 1.0 or 0.0
    periodic: ClassVar[bool] = True

    @property
    def distinct(self) -> Index:
        return len(self.x) - self.closed.astype(np.int32)

    @property
    def edges(self) -> A:
        xp, x = namespace(self.x), self.x
        return xp.concatenate([x, xp.where(self.closed > 0, x[-1:], x[:1] + self.period)])

    def wrap(self, t: A) -> A:
        return wrap(t, self.x[0], self.period)

    def node_at(self, edge: A) -> A:
        return namespace(edge).where(edge < self.distinct, edge, 0)

    def merged(self, array: A, axis: int = 0) -> A:
        xp = namespace(array, self.x)
        array, index = xp.moveaxis(array, axis, -1), xp.arange(len(self.x))
        at_ends = ((index == 0) | (index == len(index) - 1)) & (self.closed > 0)
        mean = array[..., :1] / 2 + array[..., -1:] / 2
        return xp.moveaxis(xp.where(at_ends[(None,) * (array.ndim - 1)], mean, array), -1, axis)

    def at_edges(self, y: A, axis: int = 0) -> A:
        y = self.merged(y, axis)
        return namespace(y).concatenate([y, y[(slice(None),) * axis + (slice(1),)]], axis)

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
    return Circle(x, length, (x[-1] >= x[0] + length).astype(x.dtype))
