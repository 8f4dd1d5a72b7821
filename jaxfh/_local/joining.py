"""From the Taylor polynomials to the pieces of a whole curve, or to those of its basis functions.

Between two nodes lies the polynomial of degree 7 that matches three derivatives at each. Its
eight Bézier points rise from the left value to the right one in seven steps. Each node sets the
three steps beside it, and the middle step is what remains.

The work is done on an axis's extension. On a circle that runs on into the turns before and after,
far enough that the pieces of the middle turn do not feel where they stop.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from jaxfh._axes.axis import Axis
from jaxfh._curves.curve import Traits
from jaxfh._engine.arrays import A, PyTree, add, dot, namespace, rounded, take
from jaxfh._local import taylor
from jaxfh._local.taylor import Centres, Cut, Nodes
from jaxfh._pieces import chebyshev

DEGREE = 7
NEIGHBOURS = 3  # the nodes to each side of a piece whose values a limiter may look at


def steps(coefficients: list[A], reach: A, side: int) -> list[A]:
    """The three steps nearest each node, in the interval on its left (−1) or right (1) side.

    `reach` is that interval's length h in the node's unit. The k-th difference of the Bézier
    points of degree 7 at an end is c_k hᵏ/C(7, k), for the Taylor coefficient c_k.
    """
    first = coefficients[0] * reach / 7
    bend = coefficients[1] * reach * reach * (side / 21)
    twist = coefficients[2] * reach * reach * reach / 35
    return [first, first + bend, first + 2 * bend + twist]


@cache
def _series_of_parts() -> np.ndarray:
    """For each step, the series of the polynomial that rises by 1 there alone; last, that of 1."""
    series = chebyshev.of_bernstein(DEGREE + 1)
    return np.r_[np.cumsum(series[::-1], 0)[::-1][1:], np.eye(1, DEGREE + 1)]


def curved(y: A, coefficients: list[A], nodes: Nodes[A], slopes: A | None = None) -> A:
    """The Chebyshev coefficients of each interval, on a new last axis. An empty one is constant."""
    xp = namespace(y, *coefficients)
    on_left, on_right = nodes.gaps
    leaving: list[A] = [step[:-1] for step in steps(coefficients, on_right, 1)]
    arriving: list[A] = [step[1:] for step in steps(coefficients, on_left, -1)][::-1]
    rise = xp.where(on_right[:-1] > 0, y[1:] - y[:-1], 0)
    middle = rise - add(leaving + arriving)
    parts = xp.stack([*leaving, middle, *arriving, y[:-1]], -1)
    matrix: A = xp.asarray(_series_of_parts(), y.dtype)
    series = dot(parts.reshape(-1, DEGREE + 1), matrix).reshape(parts.shape)
    if slopes is None:
        return series
    # An empty piece is only read if there is no other, and with slopes it is then the tangent.
    half = xp.where(on_right[:-1] == 0, slopes[1:] / 2, 0)[..., None]
    return series + half * (np.arange(DEGREE + 1) < 2).astype(y.dtype)[(None,) * y.ndim]


def straight(x: A, y: A) -> A:
    """The same for straight lines."""
    xp = namespace(x, y)
    left = y[:-1] / 2
    right = xp.where(x[1:] == x[:-1], y[:-1], y[1:]) / 2
    return xp.stack([left + right, right - left], -1) + (0 * x[:-1])[..., None]  # NaN for a NaN


# New coefficients at some nodes, from (y, `Nodes.gaps`, the old coefficients). The first two go on
# for NEIGHBOURS more nodes on each side, and the last for one more.
Limiter = Callable[..., PyTree]
Expand = Callable[..., PyTree]  # `taylor.coefficients`, or without slopes a faster copy


class Rule(NamedTuple):
    """All that is static about how the pieces are built."""

    d: int
    traits: Traits
    limiter: Limiter | None = None
    cut: Cut | None = None
    sloped: bool = False  # whether slopes are given

    @property
    def reach(self) -> int:
        """On how many nodes before its own two, and after them, a piece can depend."""
        return self.d + 1

    def degree(self, count: int) -> int:
        """The highest that so many nodes allow."""
        conditions = 2 * count if self.sloped else count
        return min(self.d, conditions - 1)

    def is_linear(self, names: set[str]) -> bool:
        """Whether the pieces are linear in these operands together."""
        return self.traits.linear and names == ({"y", "slopes"} if self.sloped else {"y"})

    @property
    def has_band(self) -> bool:
        """Whether a piece is a matrix times y, and not so simple that the rule is quicker."""
        return self.traits.linear and self.d > 1

    @property
    def terms(self) -> int:
        """The length of a piece's series."""
        return 2 if self.d == 1 else DEGREE + 1


def _padded(tree: PyTree, count: int) -> PyTree:
    """With zeros for so many more nodes at each end. A gap of 0 cuts those off from the curve."""
    return jax.tree.map(
        lambda a: namespace(a).pad(a, [(count, count), *[(0, 0)] * (a.ndim - 1)]), tree
    )


def joined(x: A, y: A, rule: Rule, expand: Expand, *slopes: A) -> A:
    """The Chebyshev coefficients on a new last axis, for a column x that broadcasts with y."""
    if rule.traits.monotone:  # so that flats are exactly flat
        y = rounded(y)
    if rule.d == 1:
        return straight(x, y)
    nodes = Nodes.of(x, rule.sloped)
    d = rule.degree(len(x))
    coefficients = expand(Centres.all(nodes, d), y, y, d, rule.cut, *slopes)
    if rule.limiter:
        beyond = _padded([y, nodes.gaps], NEIGHBOURS)
        coefficients = rule.limiter(*beyond, _padded(coefficients, 1))
    return curved(y, coefficients, nodes, *slopes)


def series(
    x: A, y: A, rule: Rule, slopes: A | None = None, expand: Expand = taylor.coefficients
) -> A:
    """The Chebyshev coefficients (intervals, terms, channels), for y of shape (nodes, channels)."""
    return joined(x[:, None], y, rule, expand, *jax.tree.leaves(slopes)).swapaxes(1, 2)


def pieces(
    axis: Axis, y: A, rule: Rule, build: Callable[..., A] = series, slopes: A | None = None
) -> A:
    """The `series` between the axis's breaks."""
    x, nodes, own = axis.unrolled(rule.reach)
    y, slopes = jax.tree.map(lambda a: take(axis.merged(a), nodes), (y, slopes))
    return build(x, y, rule, slopes)[own]


def hermite_basis(x: A, rule: Rule) -> A:
    """Each piece's series, with a last axis for a 1 in each value or coefficient of its nodes."""
    xp = namespace(x)
    half = rule.terms // 2
    # Each piece is a curve of its own, with its two nodes on the first axis.
    pairs = jax.tree.map(lambda a: xp.stack([a[:-1], a[1:]]), Nodes.of(x[:, None]))
    units = np.eye(2 * half, dtype=x.dtype).reshape(2, half, 1, -1).swapaxes(0, 1)
    y, *coefficients = xp.broadcast_to(units, (half, 2, len(x) - 1, 2 * half))
    series = curved(y, coefficients, pairs) if coefficients else straight(pairs.x, y)
    return series[0].swapaxes(1, 2)
