"""What a function of t does outside the interval of its nodes.

It takes two steps. `continued` gives a function that is defined everywhere, and `filled` then puts
in NaN and the fill values. On a grid, each step is taken for every axis before the next.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._engine.arrays import A, namespace, nan_unless, with_value
from jaxfh._engine.unstable import Shaped
from jaxfh._inputs.options import Extrapolate, Mode

Function = Callable[[Array, range], list[Array]]  # derivatives of some orders at t, in columns


class Side(NamedTuple):
    """What happens beyond one end.

    "own" leaves that to the function itself, which has a period or gets no query there.
    "rational" does too, but gives NaN where `nan_without_digits` says so.
    """

    kind: Literal["own", "rational", "nan", "clamp", "linear", "fill"]
    value: float = 0.0  # of a fill


class Outside(NamedTuple):
    """The static rules for queries beyond the ends."""

    sides: tuple[Side, Side] = Side("own"), Side("own")
    narrow: bool = False  # whether the nodes or the queries were given in float32

    @classmethod
    def of(cls, given: Extrapolate, periodic: bool, narrow: bool) -> "Outside":
        """The rules of a checked `extrapolate`."""

        def side(setting: Mode | float) -> Side:
            if isinstance(setting, bool):
                return Side("linear" if setting else "nan")
            return Side("fill", setting) if isinstance(setting, float) else Side(setting)

        below, above = given if isinstance(given, tuple) else (given, given)
        return cls(narrow=narrow) if periodic else cls((side(below), side(above)), narrow)

    def has(self, *kinds: str) -> bool:
        """Whether either side is of one of these kinds."""
        return any(side.kind in kinds for side in self.sides)

    def split(self, kind: str) -> tuple["Outside", "Outside"]:
        """Rules with only the sides of this kind, and with only the others. The rest are "own"."""
        own = Side("own")
        below, above = (side if side.kind == kind else own for side in self.sides)
        other_below, other_above = (own if side.kind == kind else side for side in self.sides)
        return Outside((below, above)), self._replace(sides=(other_below, other_above))

    def for_queries(self, t: Array) -> "Outside":
        """The rules for queries of this type, before they are promoted."""
        narrow = jax.typeof(t).dtype == np.float32 and not jax.typeof(t).weak_type
        return self._replace(narrow=self.narrow or narrow)

    def masks(self, t: A, x: A) -> list[A]:
        """Whether t is below and above sorted x. A NaN is neither."""
        masks = [t < x[0], t > x[-1]]
        if not self.narrow or t.dtype == np.float32:
            return masks
        for i, (side, end) in enumerate(zip(self.sides, ENDS, strict=True)):
            # A t that is the end node in float32 must not become NaN or a fill value.
            if side.kind in ("nan", "fill"):
                node = x[end].astype(np.float32)
                masks[i] &= (t.astype(np.float32) != node) | namespace(node).isinf(node)
        return masks

    def mask(self, t: Array, x: Array, *kinds: str) -> Array:
        """Whether t is beyond an end of one of these kinds."""
        pairs = zip(self.sides, self.masks(t, x), strict=True)
        masks = [mask for side, mask in pairs if side.kind in kinds]
        return reduce(jnp.logical_or, masks) if masks else jnp.zeros(t.shape, bool)


ENDS = 0, -1  # the indices of the two end nodes, in the order of `Outside.sides`
FREE = Outside()
TANGENTS = Outside((Side("linear"), Side("linear")))
_GOING_ON = "own", "rational"  # the kinds with which the function itself is called outside
_ONE_DIGIT = 0.01  # the most eps · Λ at which a result, with its few such errors, keeps a digit


def nan_without_digits(lebesgue: Array) -> Array:
    """A factor that is 1, or NaN where rounding errors that grow this much leave no digit."""
    eps = float(jnp.finfo(lebesgue.dtype).eps)
    return nan_unless(lebesgue * eps < _ONE_DIGIT, lebesgue.dtype)


def clip(t: Array, x: Array) -> Array:
    """t moved into the interval of sorted x. `jnp.clip` would halve the slope at the ends."""
    return jnp.where(t < x[0], x[0], jnp.where(t > x[-1], x[-1], t))


def snapped(t: Array, x: Array, outside: Outside) -> Array:
    """t, moved onto an end that it is beyond only by rounding. It keeps its derivative."""
    if not (outside.narrow and outside.has("nan", "fill")):
        return t
    below, above = outside.masks(t, x)
    rounds = ((t < x[0]) & ~below) | ((t > x[-1]) & ~above)
    return jnp.where(rounds, with_value(clip(t, x), jnp.where(rounds, t, 0)), t)


def held(t: Array, x: Array, outside: Outside, piecewise: bool) -> Array:
    """t, moved to the end that it is beyond unless the function goes on there by itself."""
    moved = snapped(t, x, outside) if piecewise else t
    if outside.has("nan"):  # `filled` makes the result NaN, so that it spoils no gradient here
        moved = jnp.where(jnp.isnan(t), x[0], moved)
    for side, mask, end in zip(outside.sides, outside.masks(t, x), ENDS, strict=True):
        if side.kind not in _GOING_ON:
            moved = jnp.where(mask, x[end], moved)
    return moved


def _rise(slope: Array, distance: Array, follows: Array, may_be_flat: bool) -> Array:
    """slope · distance where a query `follows` a tangent, and else 0."""
    if may_be_flat:  # exactly so, and then it stays flat at infinity
        follows &= ~((slope == 0) & jnp.isinf(distance))
    # Both factors are masked, since either may be infinite where the other is not wanted.
    return jnp.where(follows, slope, 0) * jnp.where(follows, distance, 0)


def continued(
    at: Function,
    t: Array,
    x: Array,
    orders: range,
    outside: Outside,
    piecewise: bool = False,
    end_slopes: Callable[[], Array] | None = None,
) -> list[Array]:
    """Derivatives of a function that is given `at` points within x, and held or straight beyond.

    The function is called once, for just these queries. A tangent needs its slope at each of
    them, unless `end_slopes()` gives the two that matter, with the shape (2, columns).
    """
    if all(side.kind in _GOING_ON for side in outside.sides):
        return at(t, orders)
    inside = held(t, x, outside, piecewise)
    has_tangent = 0 in orders and outside.has("linear")
    needed = range(max(orders.stop, 2)) if has_tangent and end_slopes is None else orders
    by_order = dict(zip(needed, at(inside, needed), strict=True))

    if has_tangent:
        if end_slopes is None:
            slope = by_order[1]
        else:
            below, above = (jnp.broadcast_to(own, by_order[0].shape) for own in end_slopes())
            slope = jnp.where((t < x[0])[..., None], below, above)
        follows = outside.mask(t, x, "linear")[..., None]
        by_order[0] += _rise(slope, (t - inside)[..., None], follows, may_be_flat=piecewise)

    # A constant has no derivatives, and a tangent only the first.
    for nu in orders:
        vanishing = ("clamp", "nan", "fill") if nu == 1 else ("clamp", "nan", "fill", "linear")
        if nu and outside.has(*vanishing):
            by_order[nu] *= (~outside.mask(t, x, *vanishing))[..., None].astype(t.dtype)
    return [by_order[nu] for nu in orders]


def real_parts(is_complex: bool, count: int) -> np.ndarray:
    """Which of the `count` columns from `to_columns` are real parts."""
    return np.arange(count) % 2 == 0 if is_complex else np.ones(count, bool)


def filled(out: Array, y: Shaped | None, *axes: tuple[Array, Array, Outside]) -> Array:
    """Columns with NaN and the fill values put in, given (t, x, outside) for each axis.

    They hold values like y; or if that is None, something that is 0 on a fill value. NaN wins,
    and then the first axis. A loss that masks these queries keeps a finite gradient in y.
    """
    takes_fill = y is not None and real_parts(y.dtype.kind == "c", out.shape[-1])

    def sides_of(kind: str) -> Iterator[tuple[Array, Side, Array]]:
        """The queries, each side of this kind and its mask. What comes later wins."""
        for t, x, outside in reversed(axes):
            if outside.has(kind):
                for side, mask in zip(outside.sides, outside.masks(t, x), strict=True):
                    if side.kind == kind:
                        yield t, side, mask

    for _, side, mask in sides_of("fill"):
        fill = np.where(takes_fill, side.value, 0).astype(out.dtype)
        out = jnp.where(mask[..., None], jnp.broadcast_to(fill, out.shape), out)
    for t, _, mask in sides_of("nan"):
        mask |= jnp.isnan(t)
        undefined = t * nan_unless(~mask, t.dtype)  # with a gradient in t that is NaN too
        out = jnp.where(mask[..., None], undefined[..., None], out)
    return out
