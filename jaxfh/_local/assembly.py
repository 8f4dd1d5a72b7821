"""From nodes and values to the pieces of a whole curve, or to those of its basis functions.

The work is done on slots. On a line these are the nodes. On a circle they run on into the turns
before and after, far enough that the pieces of the middle turn do not feel where they stop.
"""

from collections.abc import Callable

import numpy as np

from jaxfh._axes import periodic
from jaxfh._engine.arrays import A, constant, namespace, rounded, take
from jaxfh._local import joining, taylor
from jaxfh._local.knots import Band, Knots, Ring
from jaxfh._local.monotone import limited
from jaxfh._local.taylor import Nodes, Runs


def joined(x: A, y: A, d: int, monotone: bool, expand: Callable[..., list[A]]) -> A:
    """The Chebyshev coefficients on a new last axis, for a column x that broadcasts with y.

    `expand` is `taylor.coefficients`, or a faster copy.
    """
    nodes, y = Nodes.of(x), rounded(y) if monotone else y  # the limiter looks for flats
    found = expand(nodes, y, min(d, len(x) - 1))
    return joining.series(y, limited(y, found, nodes) if monotone else found, nodes)


def series(x: A, y: A, d: int, monotone: bool) -> A:
    """The Chebyshev coefficients (intervals, 8, channels), for y of shape (nodes, channels)."""
    return joined(x[:, None], y, d, monotone, taylor.coefficients).swapaxes(1, 2)


def reach(d: int) -> int:
    """On how many nodes before its own two, and after them, a piece can depend."""
    return d + 1


def slots(w: Knots[A], index: A) -> tuple[A, A]:
    """The positions and the nodes of slots. Beyond the end of a line they repeat the end."""
    xp = namespace(w.x, index)
    if not isinstance(w, Ring):
        node = xp.clip(index, 0, len(w.x) - 1)
        return take(w.x, node), node
    turn, node = xp.divmod(index, len(w.x) - w.closed.astype(index.dtype))
    # A repeat of the closing node must stay exactly a repeat in every turn.
    x = take(w.x, node)
    closes = (w.closed > 0) & (x == w.x[-1])
    return xp.where(closes, w.x[0], x) + (turn.astype(x.dtype) + closes) * w.period, node


def breaks(w: Knots[A]) -> A:
    """The ends of the pieces. A single node on a line has one empty piece."""
    edges = periodic.edges(w)
    return edges if len(edges) > 1 else namespace(edges).tile(edges, 2)


def at_breaks(w: Knots[A], y: A, axis: int = 0) -> A:
    """The values at the `breaks`."""
    if not isinstance(w, Ring) and len(w.x) > 1:
        return y
    y = periodic.merge_repeat(w, y, axis)
    return namespace(y).concatenate([y, take(y, np.zeros(1, np.int32), axis)], axis)


def _all_slots(w: Knots[A]) -> tuple[A, A, slice]:
    """Every slot that the curve needs, and which of the intervals between them are its own."""
    margin, count = reach(w.d) if isinstance(w, Ring) else 0, len(breaks(w))
    x, nodes = slots(w, namespace(w.x).arange(-margin, count + margin, dtype=np.int32))
    return x, nodes, slice(margin, margin + count - 1)


def pieces(w: Knots[A], y: A, build: Callable[..., A] = series) -> A:
    """The `series` between the `breaks`."""
    if not isinstance(w, Ring) and len(w.x) > 1:
        return build(w.x, y, w.d, w.monotone)
    x, nodes, own = _all_slots(w)
    return build(x, take(periodic.merge_repeat(w, y, 0), nodes), w.d, w.monotone)[own]


def band(w: Knots[A], build: Callable[..., A] = series) -> Band[A]:
    """The basis of the local method.

    A piece depends on d + 2 consecutive slots. So values that are 1 in every (d + 2)-th slot,
    and else 0, give on each piece the basis function of just one of them.
    """
    xp, (x, nodes, own) = namespace(w.x), _all_slots(w)
    index, width = xp.arange(len(x), dtype=np.int32), min(w.d + 2, len(x))
    combs = (index[:, None] % width == index[None, :width]).astype(x.dtype)

    # The first piece of a run has a slot to spare before it, and the last one after it.
    runs = Runs.of(constant(x)[:, None], w.d)
    start = (taylor.windows(runs, w.d).first - (runs.before == 0).astype(np.int32))[:, 0]
    start = xp.clip(start, 0, len(x) - width)[own]
    comb = (start[:, None] + index[None, :width]) % width
    found = xp.take_along_axis(build(x, combs, w.d, False)[own], comb[:, None], 2)
    if not isinstance(w, Ring):  # where an end is repeated, that slot gets its outermost value
        nodes = xp.where(take(x, xp.maximum(index - 1, 0)) == x[-1], len(w.x) - 1, nodes)
        nodes = xp.where(take(x, xp.minimum(index + 1, len(x) - 1)) == x[0], 0, nodes)
        nodes = xp.where(index == len(x) - 1, len(w.x) - 1, nodes)
    return Band(found, start, nodes)
