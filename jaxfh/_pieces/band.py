"""Piecewise basis functions, and the window of values that a query needs of an axis."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._axes import search
from jaxfh._curves.extrapolation import Outside, continued
from jaxfh._engine.arrays import HostOrDevice, add, dot, take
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


class Window(NamedTuple):
    """What some queries need of an axis. Each array starts with the queries' shape."""

    rows: Array  # the factors of the values in the slots, or of what they `expand` to
    start: Array  # the first of some consecutive slots
    extra: Array | None  # one more slot after those
    piece: Array

    def indices(self, width: int) -> Array:
        """All of the slots, if so many are consecutive."""
        offsets = lax.expand_dims(jnp.arange(width, dtype=jnp.int32), range(self.start.ndim))
        slots = self.start[..., None] + offsets
        return slots if self.extra is None else jnp.concatenate([slots, self.extra[..., None]], -1)


class WindowedBasis(Protocol):
    """How a grid is read along one axis. It is a pytree.

    The curve is `rows` times the values in the window, after any `expand`.
    """

    @property
    def width(self) -> int:
        """The number of consecutive slots in a window."""

    @property
    def kind(self) -> Kind:
        """When a grid applies it."""

    def window(self, t: Array, nu: int, outside: Outside) -> Window:
        """For the nu-th derivative of the `continued` curve."""


class TaylorBasis(WindowedBasis, Protocol):
    """A reader that turns the values in a window into what the rows of its `corners` take."""

    @property
    def corners(self) -> "Band":
        """The reader of the values once they are `expanded`."""

    def expand(self, piece: Array, columns: Array) -> Array:
        """For the columns in the window of one piece."""

    def expanded(self, columns: Array) -> Array:
        """For the columns of all slots."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Band:
    """The basis functions that live on each piece: those of some consecutive slots.

    Without a `start`, a piece has the slots of its two breaks, each of which has half of them.
    """

    breaks: Array
    series: Array  # (pieces, terms, width): their Chebyshev coefficients
    start: Array | None  # (pieces,): the first of those slots
    spacing: Spacing = field(default="any", metadata=STATIC)
    kind: Kind = field(default="linear", metadata=STATIC)  # for a grid

    @property
    def width(self) -> int:
        """The number of consecutive slots in a window."""
        return self.series.shape[2]

    def through(self, y: Array, left: Array, piece: Array | None = None) -> Array:
        """The series of some pieces or of all, for the slots' values y. They start at `left`."""
        start, matrices = take(cast(Array, self.start), piece), take(self.series, piece)
        left = lax.stop_gradient(left)  # it only saves digits
        rises = take(y, Window(left, start, None, start).indices(self.width)) - left[:, None]
        unused = (lax.optimization_barrier(matrices) == 0).all(1)[..., None]  # not at compile time
        rises = jnp.where(unused, 0, rises)  # so that a NaN stays within its run
        level = np.eye(matrices.shape[1], 1, dtype=y.dtype)[None] * left[:, None]
        return dot(matrices, rises) + level

    def _terms(self, piece: Array, t: Array, nu: int, outside: Outside, jumps: bool) -> Array:
        """Each Chebyshev polynomial, `continued`. With `jumps`, the share of an end follows."""
        count = self.series.shape[1]
        left, stretch = chebyshev.extent(self.breaks, piece)

        def at(inside: Array, orders: range) -> list[Array]:
            s, out = ((inside - left) * stretch - 1)[..., None], []
            for order in orders:
                factor = math.prod([stretch[..., None]] * order)
                out.append(chebyshev.polynomials(s, count, order, count + jumps) * factor)
            if 0 in orders and jumps:
                reached = jnp.asarray(np.arange(count + 1) < count, t.dtype)[(None,) * t.ndim]
                sides, on_last = outside.masks(t, self.breaks), inside >= self.breaks[-1]
                out[0] = with_jumps(out[0], sides, on_last, [1 - reached] * 2, reached)
            return out

        return continued(at, t, self.breaks, range(nu, nu + 1), outside, piecewise=True)[0]

    def window(self, t: Array, nu: int, outside: Outside) -> Window:
        """For the nu-th derivative of the `continued` curve."""
        breaks, (pieces, count, width) = lax.stop_gradient(self.breaks), self.series.shape
        jumps = self.spacing == "any" and nu == 0 and not outside.has("own")
        find = search.guess if self.spacing == "even" else search.multisect
        key = search.key(t, breaks) if self.spacing == "any" else lax.stop_gradient(t)
        terms, series = (
            self._terms(piece := find(breaks, key), t, nu, outside, jumps),
            take(self.series, piece),
        )
        rows = add([terms[..., k, None] * series[..., k, :] for k in range(count)])
        if self.start is None:
            start = piece * (width // 2)
            if not jumps:
                return Window(rows, start, None, piece)
            end = jnp.where(t < breaks[0], 0, jnp.where(t >= breaks[-1], pieces, piece))
            return Window(
                jnp.concatenate([rows, terms[..., -1:]], -1), start, end * (width // 2), piece
            )
        found = Window(rows, take(self.start, piece).astype(jnp.int32), None, piece)
        if not jumps:
            return found
        # The slot beyond the outermost piece holds the end's value. Floats are compared, since
        # integers can make JAX 0.12.1 abort.
        end = jnp.clip(jnp.where(t < breaks[0], piece - 1, piece + 2), 0, pieces)[..., None]
        is_end = found.indices(width).astype(t.dtype) == end.astype(t.dtype)
        return found._replace(rows=rows + jnp.where(is_end, terms[..., -1:], 0))
