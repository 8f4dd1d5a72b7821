"""Piecewise basis functions, and the window of values that a query needs of an axis.

A window is some consecutive entries of the axis's extension. On a line those are just its nodes.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._curves.extrapolation import Outside, continued
from jaxfh._engine.arrays import HostOrDevice, add, dot, only, take
from jaxfh._engine.pytrees import STATIC
from jaxfh._pieces import chebyshev
from jaxfh._pieces.polynomial import with_jumps

# What is known of some breaks. With "any", an end may be repeated, and so hide a jump.
Spacing = Literal["even", "distinct", "any"]
# A grid first expands its "expanding" axes, so that it is smooth in all their coordinates. Then
# it applies all rows but those of "limited" axes. Last, it evaluates those one after another.
Kind = Literal["expanding", "linear", "limited"]


def spacing_of(breaks: HostOrDevice) -> Spacing:
    """What NumPy's breaks show. JAX's may be any."""
    if isinstance(breaks, Array) or breaks[0] == breaks[1] or breaks[-2] == breaks[-1]:
        return "any"
    return "even" if search.unevenness(breaks) < search.EVEN else "distinct"


def _consecutive(start: Array, width: int) -> Array:
    """start, start + 1, … on a new last axis."""
    offsets = lax.expand_dims(jnp.arange(width, dtype=jnp.int32), range(start.ndim))
    return start[..., None] + offsets


class Window(NamedTuple):
    """What some queries need of an axis. Each array starts with the queries' shape."""

    rows: Array  # the factors of the values in the window, or of what they `expand` to
    start: Array  # the index of the first of those values
    piece: Array
    extra: Array | None = None  # the index of one more value, after the consecutive ones

    def indices(self, width: int) -> Array:
        """Those of all its values, if so many are consecutive."""
        indices = _consecutive(self.start, width)
        if self.extra is None:
            return indices
        return jnp.concatenate([indices, self.extra[..., None]], -1)


class WindowedBasis(Protocol):
    """A basis of which each query needs only a window. A grid has one for each axis.

    It is a pytree. The curve is `rows` times the values in the window, after any `expand`.
    """

    @property
    def width(self) -> int:
        """The number of consecutive values in a window."""

    @property
    def kind(self) -> Kind:
        """When a grid applies it."""

    def window(self, t: Array, nu: int, outside: Outside) -> Window:
        """For the nu-th derivative of the `continued` curve."""


class TaylorBasis(WindowedBasis, Protocol):
    """One that is not linear in the values, but in the Taylor polynomials that they expand to."""

    @property
    def hermite(self) -> "Band":
        """The basis for the Taylor polynomials at a piece's two nodes."""

    def expand(self, piece: Array, columns: Array) -> Array:
        """Those two polynomials, from the columns in the window of one piece."""

    def expanded(self, columns: Array) -> Array:
        """The polynomials of all nodes, from all the columns."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Band:
    """The basis functions that live on each piece.

    Without a `start` it is a Hermite basis: each of a piece's two breaks has half of its window.
    """

    breaks: Array
    series: Array  # (pieces, terms, width): their Chebyshev coefficients
    start: Array | None  # (pieces,): of each one's window
    spacing: Spacing = field(default="any", metadata=STATIC)
    kind: Kind = field(default="linear", metadata=STATIC)  # for a grid

    @property
    def width(self) -> int:
        """The number of consecutive values in a window."""
        return self.series.shape[2]

    def through(self, y: Array, left: Array, piece: Array | None = None) -> Array:
        """The series of some pieces or of all, for values y. Each starts at the value `left`."""
        start = take(cast(Array, self.start), piece)
        matrices = take(self.series, piece)
        # The basis sums to 1, so taking a level out and putting it back only saves digits.
        left = lax.stop_gradient(left)[:, None]
        rises = take(y, _consecutive(start, self.width)) - left
        # A NaN must not cross a repeated node. Without the barrier, JAX 0.10.2 would make this
        # test while it compiles. Benchmark: workarounds, unfolded_test.
        unused = (lax.optimization_barrier(matrices) == 0).all(1)[..., None]
        rises = jnp.where(unused, 0, rises)
        level = np.eye(matrices.shape[1], 1, dtype=y.dtype)[None] * left
        return dot(matrices, rises) + level

    def _polynomials(
        self,
        family: np.ndarray,
        piece: Array,
        t: Array,
        nu: int,
        outside: Outside,
        jumps: bool = False,
    ) -> Array:
        """Each series of a `family`, `continued`. With `jumps` the last is an end's factor."""
        count, length = family.shape
        left, stretch = chebyshev.extent(self.breaks, piece)

        def at(inside: Array, orders: range) -> list[Array]:
            s = ((inside - left) * stretch - 1)[..., None]
            out = [
                chebyshev.polynomials(s, family, k) * math.prod([stretch[..., None]] * k)
                for k in orders
            ]
            if 0 in orders and jumps:
                # At a piece's right end each T_k is 1. Beyond a jump only the end's value counts.
                at_right = jnp.asarray(np.arange(length) < count, t.dtype)[(None,) * t.ndim]
                only_end = 1 - at_right
                sides = outside.masks(t, self.breaks)
                on_last = inside >= self.breaks[-1]
                out[0] = with_jumps(out[0], sides, on_last, [only_end, only_end], at_right)
            return out

        (terms,) = continued(at, t, self.breaks, only(nu), outside, piecewise=True)
        return terms

    def window(self, t: Array, nu: int, outside: Outside) -> Window:
        """For the nu-th derivative of the `continued` curve."""
        breaks = lax.stop_gradient(self.breaks)
        pieces, count, width = self.series.shape
        jumps = self.spacing == "any" and nu == 0 and not outside.has("own")
        find = search.guess if self.spacing == "even" else search.multisect
        piece = find(
            breaks, search.key(t, breaks) if self.spacing == "any" else lax.stop_gradient(t)
        )

        if self.start is None and self.spacing != "any":
            # Each piece of a Hermite basis has the same polynomials but for their sizes.
            family = chebyshev.of_hermite(count)
            sizes = take(self.series, (piece, 0)) * (1 / family[0]).astype(t.dtype)
            rows = self._polynomials(family, piece, t, nu, outside) * sizes
            return Window(rows=rows, start=piece * (width // 2), piece=piece)

        terms = self._polynomials(np.eye(count, count + jumps), piece, t, nu, outside, jumps)
        series = take(self.series, piece)
        rows = add([terms[..., k, None] * series[..., k, :] for k in range(count)])
        per_break = width // 2
        start = piece * per_break if self.start is None else take(self.start, piece)
        window = Window(rows=rows, start=start.astype(jnp.int32), piece=piece)
        if not jumps:
            return window

        of_end = terms[..., -1:]
        if self.start is None:  # the end's value lies outside the window
            end = jnp.where(t < breaks[0], 0, jnp.where(t >= breaks[-1], pieces, piece))
            return window._replace(rows=jnp.concatenate([rows, of_end], -1), extra=end * per_break)
        # The entry beyond the outermost piece holds the end's value. Floats are compared, since
        # integers can make JAX 0.12.1 abort.
        end = jnp.clip(jnp.where(t < breaks[0], piece - 1, piece + 2), 0, pieces)[..., None]
        is_end = window.indices(width).astype(t.dtype) == end.astype(t.dtype)
        return window._replace(rows=rows + jnp.where(is_end, of_end, 0))
