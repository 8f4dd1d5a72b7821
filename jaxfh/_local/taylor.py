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

To pass through given slopes, each node is doubled, as in Hermite interpolation: the first divided
difference of the two copies is the slope.

The nodes are on the first axis of every array. x is a column, and y has one for each channel.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfh._engine import arrays
from jaxfh._engine.arrays import (
    A,
    HostOrDevice,
    Index,
    PyTree,
    namespace,
    ratio,
    scan,
    shifted,
    smoothstep,
    take,
)
from jaxfh._engine.branches import any_in_batch

LOW_DEGREE = 4  # up to which a step may have the larger gain
LOW_GAIN = 16.0  # the limit for those steps, in units of a parabola's gain
HIGH_GAIN = 2.0  # and for the others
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
        if len(gains) <= 3:
            return differences
        maps = [jax.tree_util.Partial(function, gains) for function in self.maps]
        return self.kept(differences, y, maps)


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
        xp = namespace(x)
        left = x[1:-1] - x[:-2]
        right = x[2:] - x[1:-1]
        short = xp.minimum(left, right)
        long = xp.maximum(left, right)
        uneven = ratio(xp.where(short > 0, long, 1), xp.where(short > 0, short, 1))
        parabola = 1 + xp.maximum(uneven[1:-1], xp.maximum(uneven[:-2], uneven[2:])) / 2
        limits = gain_limits(parabola)
        if sloped:  # gains then grow as the square, and on even nodes the ends stop at degree 8
            limits = [gain * parabola * xp.minimum(parabola, 32) for gain in (4.0, 0.45)]

        left = left[1:-1]
        right = right[1:-1]
        unit = arrays.constant(xp.where(left + right > 0, left + right, 1))
        return cls(x=x[2:-2], unit=unit, gaps=[left / unit, right / unit], limits=limits)


class Windows(NamedTuple, Generic[A]):
    """Each node's window of one degree."""

    first: A  # its first node
    newest: A  # the node that the window of the degree below lacks
    leftwards: A  # whether those two are the same


def _row_numbers(x: A) -> A:
    """0, 1, …, shaped to broadcast along the first axis of x."""
    return namespace(x).arange(len(x), dtype=np.int32).reshape(-1, *[1] * (x.ndim - 1))


class Runs(NamedTuple, Generic[A]):
    """How many nodes of its run lie before and after each node, counted up to d."""

    before: A
    after: A

    @classmethod
    def of(cls, x: A, d: int) -> "Runs[A]":
        """Count as if there were no repeats. If there are some, pass the news on for d steps."""
        xp = namespace(x)
        k = _row_numbers(x)
        runs = cls(
            before=xp.broadcast_to(xp.minimum(k, d), x.shape),
            after=xp.broadcast_to(xp.minimum(len(x) - 1 - k, d), x.shape),
        )
        starts_run = x == shifted(x, -1)
        ends_run = x == shifted(x, 1)

        def from_neighbours(_: Index, runs: Runs[A]) -> Runs[A]:
            return cls(
                before=xp.where(starts_run, 0, xp.minimum(shifted(runs.before, -1) + 1, d)),
                after=xp.where(ends_run, 0, xp.minimum(shifted(runs.after, 1) + 1, d)),
            )

        if xp is np:
            for i in range(d if starts_run[1:].any() else 0):
                runs = from_neighbours(i, runs)
            return runs
        rounds = jnp.int32(d) * any_in_batch(starts_run[1:]).astype(jnp.int32)
        return lax.fori_loop(np.int32(0), rounds, from_neighbours, runs)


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
        runs = Runs.of(nodes.x, d)
        return cls(nodes=nodes, runs=runs, rows=_row_numbers(nodes.x), x=nodes.x, after=runs.after)


class Steps(NamedTuple, Generic[A]):
    """For each degree j = 1 … d, on a first axis. Only the first three make the polynomials."""

    factor: A  # s
    offset: A  # o
    difference: A  # D
    excess: A  # the gain over its limit; negative where the left gap sets it
    gains: A  # the sum of the next two; 0 for a step that the run is too short for
    left_gain: A
    right_gain: A


class Level(NamedTuple, Generic[A]):
    """The windows of one degree, by their first nodes: a column of Newton's triangle."""

    difference: A  # D
    balance: A  # of the two windows that each joins, the upper one's S over the lower one's


def windows(rows: A, runs: Runs[A], j: Index) -> Windows[A]:
    """The windows of degree j: centred, as far as their runs allow."""
    xp = namespace(runs.after, j)

    def nodes_before(degree: Index) -> A:
        return xp.minimum(xp.maximum(degree >> 1, degree - runs.after), runs.before)

    before = nodes_before(j)
    first = rows - before
    last = xp.minimum(first + j, rows + runs.after)
    leftwards = before > nodes_before(j - 1)
    return Windows(first=first, newest=xp.where(leftwards, first, last), leftwards=leftwards)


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


def fading(excess: A) -> A:
    """The share of a step that is kept, given its gain over its limit."""
    return 1 - smoothstep(namespace(excess).clip((excess - 1) / FADE, 0, 1))


class Growth(NamedTuple, Generic[A]):
    """What each centre's window gains with the degree j."""

    shrinking: A  # S_{j−1}/S_j
    newest: A  # the x of the node that it takes in
    difference: A  # D_j


def one_step(
    centres: Centres[A], j: Index, growth: Growth[A], products: list[A], low_degree: int
) -> tuple[list[A], Steps[A]]:
    """The step to the degree j, and the next `products`. Those are S_{j−1} π_j in the `middles`."""
    xp = namespace(*growth)
    nodes = centres.nodes
    exists = centres.runs.before + centres.runs.after >= j
    factor = ratio(xp.where(exists, nodes.unit, 0), growth.shrinking)
    offset = (nodes.x - growth.newest) * (1 / nodes.unit)

    left, right = (product * xp.sign(product) * factor for product in products)  # S_j |π_j|
    limit = xp.where(j <= low_degree, *nodes.limits)
    excess = ratio(xp.maximum(left, right), limit)
    excess = xp.where((j <= 2) & (excess > 1), 1, excess)  # a parabola is always kept
    was_hopeless = (left + right == 0) & (factor > 0)
    step = Steps(
        factor=factor * fading(excess),
        offset=offset,
        difference=growth.difference,
        excess=xp.where(left > right, -excess, excess),
        gains=xp.where(was_hopeless, HOPELESS * limit, left + right),
        left_gain=left,
        right_gain=right,
    )
    products = [
        xp.where(excess > HOPELESS, 0, product * factor * (offset + u))
        for product, u in zip(products, middles(nodes), strict=True)
    ]
    return products, step


def _at_windows(centres: Centres, j: Index, use: Callable[[Windows], PyTree]) -> PyTree:
    return use(windows(centres.rows, centres.runs, j))


class _Confluent(NamedTuple, Generic[A]):
    """At the first copy of each doubled node, the window of degree 1 that stands for its slope."""

    width: A
    difference: A


def steps(
    centres: Centres[A],
    y: A,
    d: int,
    at_windows: Callable[..., PyTree] = _at_windows,
    confluent: _Confluent[A] | None = None,
    unroll: bool = False,
) -> tuple[Steps[A], Level[A]]:
    """Grow each centre's window to the degree d. A kernel may bring a faster `at_windows`.

    A window joins a lower and an upper one of the degree below. With b = S_upper/S_lower,

        S = (S_lower + S_upper)/width,    and so    D = (b D_upper − D_lower)/(1 + b).
    """
    xp = namespace(centres.x, y)
    x = centres.x
    after = centres.after
    low_degree = 2 * LOW_DEGREE if confluent else LOW_DEGREE

    def step(state: PyTree, j: Index) -> tuple[PyTree, tuple[Steps[A], Level[A]]]:
        balance, below, products = state
        lower_share = ratio(xp.ones_like(x), 1 + balance)
        width = widths(x, after, j, d)
        difference = balance * lower_share * shifted(below, 1) - lower_share * below
        difference = xp.where(after >= j, difference, 0)
        if confluent:
            width = width + xp.where(j == 1, confluent.width, 0)
            difference = difference + xp.where(j == 1, confluent.difference, 0)
        lower_over_own = lower_share * width  # S_lower/S

        def growth_in(w: Windows[A]) -> Growth[A]:
            def of_window(array: A) -> A:
                return take(array, entries(w.first, array))

            # A window that grows leftwards was the upper one of the two.
            shrinking = of_window(lower_over_own) * xp.where(w.leftwards, of_window(balance), 1)
            newest = take(x, entries(w.newest, x))
            return Growth(shrinking=shrinking, newest=newest, difference=of_window(difference))

        growth = at_windows(centres, j, growth_in)
        products, own = one_step(centres, j, growth, products, low_degree)

        # Two neighbouring windows share one of the degree below, which links their S.
        shared_over_own = xp.where(after > j, balance * lower_over_own, 1)
        shared_over_next = xp.where(after > j, shifted(lower_over_own, 1), 1)
        next_balance = ratio(shared_over_own, shared_over_next)
        level = Level(difference=difference, balance=balance)
        return (next_balance, difference, products), (own, level)

    start = xp.ones_like(x), y, middles(centres.nodes)
    _, by_degree = scan(step, start, xp.arange(1, d + 1, dtype=np.int32), unroll=unroll)
    return by_degree


def shortened(s: Steps[A], cut: Cut | None, y: A) -> Steps[A]:
    """The steps, as a rule that looks at the data leaves them."""
    return s._replace(difference=cut(s.difference, s.gains, y)) if cut else s


def multiplied(s: Steps[A], unroll: bool = False) -> tuple[list[A], list[A]]:
    """The coefficients of u, u² and u³, and those of the bracket that each step multiplied.

    This is Horner's rule for polynomials: from the inside out, B becomes s (D + (u + o) B).
    """

    def multiply(inner: list[A], step: tuple[A, A, A]) -> tuple[list[A], list[A]]:
        factor, offset, difference = step
        lower = difference, inner[0], inner[1]  # the coefficients of D + u B
        return [factor * (offset * a + b) for a, b in zip(inner, lower, strict=True)], inner

    zeros = namespace(s.difference).zeros(s.difference.shape[1:], s.difference.dtype)
    return scan(
        multiply, [zeros] * 3, (s.factor, s.offset, s.difference), reverse=True, unroll=unroll
    )


def _with_slopes(
    centres: Centres[A], y: A, slopes: A, d: int, unroll: bool
) -> tuple[Steps[A], Level[A]]:
    """The `steps` on doubled nodes. A slope counts as a rise over the mean gap."""
    x = centres.x
    xp = namespace(x, y, slopes)

    def paired(first: A, second: A) -> A:
        return xp.stack([first, second], 1).reshape(2 * len(first), *first.shape[1:])

    span = (x - shifted(x, -1)) + (shifted(x, 1) - x)
    width = xp.where(span > 0, span, 1) / 2
    half_rise = slopes * (width / 2)
    confluent = _Confluent(
        width=paired(width, xp.zeros_like(width)),
        difference=paired(half_rise, xp.zeros_like(half_rise)),
    )
    first_copies = Centres(
        nodes=centres.nodes,
        runs=Runs(before=2 * centres.runs.before, after=2 * centres.runs.after + 1),
        rows=2 * centres.rows,
        x=paired(x, x),
        after=paired(2 * centres.after + 1, 2 * centres.after),
    )
    return steps(first_copies, paired(y, y), d, confluent=confluent, unroll=unroll)


def coefficients(
    centres: Centres[A],
    y: A,
    own_y: A,
    d: int,
    cut: Cut | None,
    slopes: A | None = None,
    unroll: bool = False,
) -> list[A]:
    """The coefficients of u, u² and u³, from a block's values y and the centres' `own_y`.

    A loop over the degrees compiles quickly. An accelerator should `unroll` it, since it would
    launch a dozen kernels in each step.
    """
    if slopes is None:
        uncut, _ = steps(centres, y, d, unroll=unroll)
    else:
        uncut, _ = _with_slopes(centres, y, slopes, d, unroll)
    taylor, _ = multiplied(shortened(uncut, cut, own_y), unroll)
    return taylor
