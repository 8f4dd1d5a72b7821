"""From an axis and values to the pieces of a whole curve, or to those of its basis functions.

The work is done on the axis's slots. On a circle they run on into the turns before and after, far
enough that the pieces of the middle turn do not feel where they stop.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfh._axes.axis import Axis
from jaxfh._curves.curve import Traits
from jaxfh._engine.arrays import A, HostOrDevice, constant, namespace, rounded, shifted, take
from jaxfh._local import joining, taylor
from jaxfh._local.taylor import Nodes, Runs
from jaxfh._pieces.band import Band

Limiter = Callable[..., list]  # from (y, Taylor coefficients, `Nodes`) to other coefficients


class Rule(NamedTuple):
    """All that is static about how the pieces are built."""

    d: int
    traits: Traits
    limiter: Limiter | None = None

    @property
    def reach(self) -> int:
        """On how many nodes before its own two, and after them, a piece can depend."""
        return self.d + 1


def joined(x: A, y: A, rule: Rule, expand: Callable[..., list[A]]) -> A:
    """The Chebyshev coefficients on a new last axis, for a column x that broadcasts with y.

    `expand` is `taylor.coefficients`, or a faster copy.
    """
    nodes, y = Nodes.of(x), rounded(y) if rule.limiter else y  # a limiter may look for flats
    found = expand(nodes, y, min(rule.d, len(x) - 1))
    return joining.series(y, rule.limiter(y, found, nodes) if rule.limiter else found, nodes)


def series(x: A, y: A, rule: Rule) -> A:
    """The Chebyshev coefficients (intervals, 8, channels), for y of shape (nodes, channels)."""
    return joined(x[:, None], y, rule, taylor.coefficients).swapaxes(1, 2)


def pieces(axis: Axis, y: A, rule: Rule, build: Callable[..., A] = series) -> A:
    """The `series` between the axis's breaks."""
    x, nodes, own = axis.unrolled(rule.reach)
    return build(x, take(axis.merged(y), nodes), rule)[own]


def _first_slots(x: A, d: int, width: int) -> A:
    """For each interval, the first of the `width` slots that its piece depends on.

    The first piece of a run has a slot to spare before it, and the last one after it.
    """
    runs = Runs.of(constant(x)[:, None], d)
    first = taylor.windows(runs, d).first - (runs.before == 0).astype(np.int32)
    return namespace(x).clip(first[:-1, 0], 0, len(x) - width)


def _with_outermost(x: A, count: int) -> A:
    """The node of each slot on a line. Those to spare at a repeated end get the outermost."""
    xp, slot = namespace(x), namespace(x).arange(len(x), dtype=np.int32)
    nodes = xp.where(shifted(x, -1) == x[-1], count - 1, slot)
    return xp.where(slot == len(x) - 1, count - 1, xp.where(shifted(x, 1) == x[0], 0, nodes))


def band(axis: Axis, rule: Rule, build: Callable[..., HostOrDevice]) -> Band:
    """The basis of a linear rule.

    A piece depends on `width` consecutive slots. Comb c is the values that are 1 in the slots
    c, c + width, … and else 0. So on any piece, its curve is the basis function of one slot.
    """
    x, nodes, own = axis.unrolled(rule.reach)
    xp, width = namespace(x), min(rule.d + 2, len(x))
    slot, start = xp.arange(len(x), dtype=np.int32), _first_slots(x, rule.d, width)[own]
    of_combs = build(x, (slot[:, None] % width == slot[None, :width]).astype(x.dtype), rule)[own]
    comb = (start[:, None] + slot[None, :width]) % width  # that has each slot of each piece
    if nodes is None or not axis.periodic:
        nodes = _with_outermost(x, len(axis.x))
    return Band(xp.take_along_axis(of_combs, comb[:, None], 2), start, nodes)
