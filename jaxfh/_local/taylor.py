"""A Taylor polynomial at each node, of the highest degree that its neighbourhood bears.

A run is a stretch of sorted nodes with no repeat. Around each node, a window grows within its
run by one node at a time, and Newton's form gives the step to the next degree:

    term_j(t) = y[window j] · π_j(t),    π_j(t) = Π (t − x_l) over window j − 1

Let S be the sum of the absolute factors of y in that divided difference. Then S · |π_j| is the
gain by which the step amplifies noise, and steps whose gain is too large are faded out.

S itself scales as the spacing to the power −j, and would leave the range of float32. So only
ratios are formed. With u = (t − x_k)/unit, the polynomial of node k is

    y_k + u · s_1 (D_1 + (u + o_1) · s_2 (D_2 + …))

where D_j = y[window j]/S_j, s_j = unit · S_j/S_{j−1} times the fading, and −o_j is the u of the
node that step j adds. `steps` finds these, and `multiplied` multiplies the brackets out.

To pass through given slopes, each node is listed twice, and the first divided difference of the
two is the slope.

The nodes are on the first axis of every array. x is a column, and y has one for each channel.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfh._engine import arrays
from jaxfh._engine.arrays import A, HostOrDevice, Index, namespace, ratio, scan, shifted, take
from jaxfh._engine.pytrees import PyTree
from jaxfh._engine.workarounds import any_in_batch

LOW_DEGREE = 4  # up to which a step may have the larger gain
LOW_GAIN, HIGH_GAIN = 16.0, 2.0  # the limits, in units of a parabola's gain
LEAST_LIMIT = 8.0  # it decides the degree at the ends of even nodes, which is between 9 and 10
FADE = 0.4  # a step is gone when its gain is this much over the limit
HOPELESS = 1e6  # times the limit: from there on gains are not followed, so that they stay in range


class Cut(NamedTuple):
    """A rule that looks at the data, and scales each step's D. Steps are on the first axis.

    It feels the nodes only through some `maps` of (gains, array), which are linear in the array.
    Each gives as many rows as the next takes. So for fixed nodes they can be matrices.
    """

    kept: Callable[..., PyTree]  # from (D, y, the maps with their gains) to the new D
    maps: tuple[Callable[..., PyTree], ...]

    def __call__(self, differences: A, gains: A, y: A) -> A:
        """The new D. A cubic has nothing to cut."""
        maps = [jax.tree_util.Partial(function, gains) for function in self.maps]
        return self.kept(differences, y, maps) if len(gains) > 3 else differences


def gain_limits(parabola: A) -> list[A]:
    """The limits of the gain for low and for high degrees, given that of a parabola."""
    xp = namespace(parabola)
    return [xp.maximum(LEAST_LIMIT, gain * parabola) for gain in (LOW_GAIN, HIGH_GAIN)]


class Nodes(NamedTuple, Generic[A]):
    """Sorted nodes, with the two gaps beside each. Those are 0 at the ends of a run."""

    x: A
    unit: A  # the sum of the gaps, as a constant
    gaps: list[A]  # on the left and on the right, in that unit
    limits: list[A]  # of the gain, for low and for high degrees

    @classmethod
    def of(cls, x: A, sloped: bool = False) -> "Nodes[A]":
        """All of these nodes."""
        return cls.inner(namespace(x).concatenate([x[:1], x[:1], x, x[-1:], x[-1:]]), sloped)

    @classmethod
    def inner(cls, x: A, sloped: bool) -> "Nodes[A]":
        """All but two at each end. The limits follow a parabola's gain there or at a neighbour."""
        xp, left, right = namespace(x), x[1:-1] - x[:-2], x[2:] - x[1:-1]
        short, long = xp.minimum(left, right), xp.maximum(left, right)
        uneven = ratio(xp.where(short > 0, long, 1), xp.where(short > 0, short, 1))
        parabola = 1 + xp.maximum(uneven[1:-1], xp.maximum(uneven[:-2], uneven[2:])) / 2
        x, left, right = x[2:-2], left[1:-1], right[1:-1]
        unit = arrays.constant(xp.where(left + right > 0, left + right, 1))
        limits = gain_limits(parabola)
        if sloped:  # gains then grow as the square, and on even nodes the ends stop at degree 8
            limits = [gain * parabola * xp.minimum(parabola, 32) for gain in (4.0, 0.45)]
        return cls(x, unit, [left / unit, right / unit], limits)


class Windows(NamedTuple, Generic[A]):
    """Each node's window of one degree."""

    first: A  # its first node
    newest: A  # the node that the window of the degree below lacks
    leftwards: A  # whether those two are the same


class Runs(NamedTuple, Generic[A]):
    """How many nodes of its run lie before and after each node, counted up to d."""

    before: A
    after: A

    @classmethod
    def of(cls, x: A, d: int) -> "Runs[A]":
        """Count as if there were no repeats. If there are some, pass the news on for d steps."""
        xp, ends = namespace(x), [x == shifted(x, -1), x == shifted(x, 1)]
        k = xp.arange(len(x), dtype=np.int32).reshape(-1, *[1] * (x.ndim - 1))
        counts = [xp.broadcast_to(xp.minimum(a, d), x.shape) for a in (k, len(x) - 1 - k)]

        def spread(_: Index, counts: list[A]) -> list[A]:
            more = (xp.minimum(shifted(counts[i], 2 * i - 1) + 1, d) for i in (0, 1))
            return [xp.where(end, 0, a) for end, a in zip(ends, more, strict=True)]

        if xp is np:
            return cls(*reduce(lambda a, j: spread(j, a), range(d * ends[0][1:].any()), counts))
        steps = jnp.int32(d) * any_in_batch(ends[0][1:]).astype(jnp.int32)
        return cls(*lax.fori_loop(np.int32(0), steps, spread, counts))


class Centres(NamedTuple, Generic[A]):
    """The nodes at which polynomials are wanted, among a block of sorted ones."""

    nodes: Nodes[A]
    runs: Runs[A]
    rows: A  # in the block
    x: A  # of the block
    after: A  # its `Runs.after`

    @classmethod
    def all(cls, nodes: Nodes[A], d: int) -> "Centres[A]":
        """Every node of the block."""
        x, runs = nodes.x, Runs.of(nodes.x, d)
        rows = namespace(x).arange(len(x), dtype=np.int32).reshape(-1, *[1] * (x.ndim - 1))
        return cls(nodes, runs, rows, x, runs.after)


class Steps(NamedTuple, Generic[A]):
    """For each degree j = 1 … d, on a first axis. Only the first three make the polynomials."""

    factor: A  # s
    offset: A  # o
    difference: A  # D
    excess: A  # the gain over its limit; negative where the left gap sets it
    gains: A  # the sum of the next two; 0 for a step that the run is too short for
    left_gain: A
    right_gain: A
    # These two go by the windows' first nodes.
    differences: A
    balance: A  # of the two windows that it joins, the upper one's S over the lower one's


def windows(rows: A, runs: Runs[A], j: Index) -> Windows[A]:
    """The windows of degree j: centred, as far as their runs allow."""
    xp = namespace(runs.after, j)
    back = [xp.minimum(xp.maximum(i >> 1, i - runs.after), runs.before) for i in (j, j - 1)]
    first, leftwards = rows - back[0], back[0] > back[1]
    last = xp.minimum(first + j, rows + runs.after)
    return Windows(first, xp.where(leftwards, first, last), leftwards)


def entries(rows: HostOrDevice, a: HostOrDevice) -> tuple[Index, ...]:
    """The index into a of these `rows`. A batch has a third axis, and each member its own rows."""
    if rows.size == len(rows):
        return (rows.ravel(),)
    return rows, *(lax.broadcasted_iota(np.int32, (len(rows), *a.shape[1:]), i) for i in (1, 2))


def widths(x: A, after: A, j: Index, d: int) -> A:
    """Of the windows of degree j ≤ d, by their first nodes; 1 for those that leave their run."""
    xp = namespace(x)
    padded = xp.pad(x, [(0, d), *[(0, 0)] * (x.ndim - 1)])
    last = padded[j:][: len(x)] if xp is np else lax.dynamic_slice_in_dim(padded, j, len(x))
    return xp.where(after >= j, last - x, 1)


def middles(nodes: Nodes[A]) -> list[A]:
    """The u in the middles of the two gaps, where gains are taken."""
    return [-nodes.gaps[0] / 2, nodes.gaps[1] / 2]


def faded(c: Centres, low: int, products: list[A], known: list[A]) -> tuple[list[A], list[A]]:
    """One step at the centres, whose `products` hold S_{j−1} · π_j in the `middles`.

    It is given j, S_{j−1}/S_j, the newest node and D_j, and gives the first seven of the `Steps`.
    """
    (nodes, runs, *_), (j, old_over_new, newest, difference) = c, known
    xp = namespace(newest, difference)
    factor = ratio(xp.where(runs.before + runs.after >= j, nodes.unit, 0), old_over_new)
    offset = (nodes.x - newest) * (1 / nodes.unit)
    left, right = (a * xp.sign(a) * factor for a in products)
    limit = xp.where(j <= low, *nodes.limits)
    excess = ratio(xp.maximum(left, right), limit)
    excess = xp.where((j <= 2) & (excess > 1), 1, excess)  # a parabola is always kept
    z = xp.clip((excess - 1) / FADE, 0, 1)
    kept, excess = factor * (1 - z * z * (3 - 2 * z)), xp.where(left > right, -excess, excess)
    pairs, ends = zip(products, middles(nodes), strict=True), xp.abs(excess) > HOPELESS
    gains = xp.where((left + right == 0) & (factor > 0), HOPELESS * limit, left + right)
    products = [xp.where(ends, 0, a * factor * (offset + u)) for a, u in pairs]
    return products, [kept, offset, difference, excess, gains, left, right]


def _at_windows(c: Centres, j: Index, move: Callable[..., PyTree]) -> PyTree:
    return move(windows(c.rows, c.runs, j))


def steps(
    centres: Centres[A],
    y: A,
    d: int,
    at_windows: Callable[..., PyTree] = _at_windows,
    twins: Sequence[A] = (),
) -> Steps[A]:
    """Grow each centre's window to the degree d. A kernel may bring a faster `at_windows`.

    At the first of two `twins` are the width and the D that stand for their slope.
    """
    xp, x, after = namespace(centres.x, y), centres.x, centres.after

    def step(state: PyTree, degree: PyTree) -> tuple[PyTree, PyTree]:
        j: PyTree = degree[0]
        # Each window joins two of the degree below, and has S = (S_lower + S_upper)/width.
        balance, scaled, *products = state
        lower, width = ratio(xp.ones_like(x), 1 + balance), widths(x, after, j, d)
        scaled = xp.where(after >= j, balance * lower * shifted(scaled, 1) - lower * scaled, 0)
        if twins:
            width = width + xp.where(j == 1, twins[0], 0)
            scaled = scaled + xp.where(j == 1, twins[1], 0)
        shrinking = lower * width  # S_lower/S
        both = balance * shrinking, shifted(shrinking, 1)
        own, upper = (xp.where(after > j, a, 1) for a in both)

        def pick(w: Windows[A]) -> list[A]:
            a, b, difference = (take(a, entries(w.first, a)) for a in (shrinking, balance, scaled))
            return [a * xp.where(w.leftwards, b, 1), take(x, entries(w.newest, x)), difference]

        low = LOW_DEGREE * (2 if twins else 1)
        found: PyTree = faded(centres, low, products, [j, *at_windows(centres, j, pick)])
        return [ratio(own, upper), scaled, *found[0]], [*found[1], scaled, balance]

    start = [xp.ones_like(x), y, *middles(centres.nodes)]
    return Steps(*scan(step, start, [xp.arange(1, d + 1, dtype=np.int32)])[1])


def shortened(s: Steps[A], cut: Cut | None, y: A) -> Steps[A]:
    """The steps, as a rule that looks at the data leaves them."""
    return s._replace(difference=cut(s.difference, s.gains, y)) if cut else s


def multiplied(s: Steps[A]) -> tuple[list[A], list[A]]:
    """The coefficients of u, u² and u³, and those of the bracket that each step multiplied."""

    def multiply(inner: list[A], step: list[A]) -> tuple[list[A], list[A]]:
        factor, offset, difference = step
        lower = difference, inner[0], inner[1]
        return [factor * (offset * a + b) for a, b in zip(inner, lower, strict=True)], inner

    nothing = namespace(s.difference).zeros(s.difference.shape[1:], s.difference.dtype)
    return scan(multiply, [nothing] * 3, [s.factor, s.offset, s.difference], reverse=True)


def _with_slopes(centres: Centres[A], y: A, slopes: A, d: int) -> Steps[A]:
    """The steps of the first of each two twins. A slope counts as a rise over the mean gap."""
    nodes, (before, after), rows, x, ahead = centres
    xp, span = namespace(x, y, slopes), (x - shifted(x, -1)) + (shifted(x, 1) - x)

    def paired(first: A, second: A) -> A:
        return xp.stack([first, second], 1).reshape(2 * len(first), *first.shape[1:])

    width = xp.where(span > 0, span, 1) / 2
    twins = [paired(a, xp.zeros_like(a)) for a in (width, slopes * (width / 2))]
    block = 2 * rows, paired(x, x), paired(2 * ahead + 1, 2 * ahead)
    doubled = Centres(nodes, Runs(2 * before, 2 * after + 1), *block)
    return steps(doubled, paired(y, y), d, twins=twins)


def coefficients(
    c: Centres[A], y: A, level: A, d: int, cut: Cut | None, slopes: A | None = None
) -> list[A]:
    """The coefficients of u, u² and u³, from a block's values. The centres' own are the `level`."""
    s = steps(c, y, d) if slopes is None else _with_slopes(c, y, slopes, d)
    return multiplied(shortened(s, cut, level))[0]
