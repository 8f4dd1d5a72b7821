"""What a function of t does outside the interval of its nodes.

It takes two steps. `continued` gives a function that is defined everywhere, and `filled` then puts
in NaN and the fill values. On a grid, each step is taken for every axis before the next.
"""

import itertools
from collections.abc import Callable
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
        below, above = ((side, own) if side.kind == kind else (own, side) for side in self.sides)
        return Outside((below[0], above[0])), self._replace(sides=(below[1], above[1]))

    def for_queries(self, t: Array) -> "Outside":
        """The rules for queries of this type, before they are promoted."""
        narrow = jax.typeof(t).dtype == np.float32 and not jax.typeof(t).weak_type
        return self._replace(narrow=self.narrow or narrow)

    def masks(self, t: A, x: A) -> list[A]:
        """Whether t is below and above sorted x. A NaN is neither."""
        masks = [t < x[0], t > x[-1]]
        for i, side in enumerate(self.sides):
            # A t that is the end node in float32 must not become NaN or a fill value.
            if self.narrow and t.dtype != np.float32 and side.kind in ("nan", "fill"):
                end = x[-i].astype(np.float32)
                masks[i] &= (t.astype(np.float32) != end) | namespace(end).isinf(end)
        return masks

    def mask(self, t: Array, x: Array, *kinds: str) -> Array:
        """Whether t is beyond an end of one of these kinds."""
        pairs = zip(self.sides, self.masks(t, x), strict=True)
        found = [mask for side, mask in pairs if side.kind in kinds]
        return reduce(jnp.logical_or, found) if found else jnp.zeros(t.shape, bool)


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
    moved = jnp.where(jnp.isnan(t), x[0], moved) if outside.has("nan") else moved
    for side, mask, end in zip(outside.sides, outside.masks(t, x), (x[0], x[-1]), strict=True):
        if side.kind not in _GOING_ON:
            moved = jnp.where(mask, end, moved)
    return moved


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
    needed = orders
    if has_tangent and end_slopes is None:
        needed = range(max(orders.stop, 2))
    out = dict(zip(needed, at(inside, needed), strict=True))

    if has_tangent:
        if end_slopes is None:
            slope = out[1]
        else:
            below, above = (jnp.broadcast_to(own, out[0].shape) for own in end_slopes())
            slope = jnp.where((t < x[0])[..., None], below, above)
        follows = outside.mask(t, x, "linear")[..., None]
        distance = (t - inside)[..., None]
        if piecewise:  # its tangent may be exactly flat, and then stays so at infinity
            follows &= ~((slope == 0) & jnp.isinf(distance))
        # Both factors are masked, since either may be infinite where the other is not wanted.
        out[0] += jnp.where(follows, slope, 0) * jnp.where(follows, distance, 0)

    for nu in orders:
        if nu and outside.has(*(flat := ["clamp", "nan", "fill"] + ["linear"] * (nu > 1))):
            out[nu] *= (~outside.mask(t, x, *flat))[..., None].astype(t.dtype)
    return [out[nu] for nu in orders]


def real_parts(is_complex: bool, count: int) -> np.ndarray:
    """Which of the `count` columns from `to_columns` are real parts."""
    return np.arange(count) % (1 + is_complex) == 0


def filled(out: Array, y: Shaped | None, *axes: tuple[Array, Array, Outside]) -> Array:
    """Columns with NaN and the fill values put in, given (t, x, outside) for each axis.

    They hold values like y; or if that is None, something that is 0 on a fill value. NaN wins,
    and then the first axis. A loss that masks these queries keeps a finite gradient in y.
    """
    columns = y is not None and real_parts(y.dtype.kind == "c", out.shape[-1])
    for kind, (t, x, outside) in itertools.product(("fill", "nan"), axes[::-1]):
        masks = outside.masks(t, x) if outside.has(kind) else ()
        for side, mask in zip(outside.sides, masks, strict=False):
            if side.kind == kind == "fill":
                fill = np.where(columns, side.value, 0).astype(out.dtype)
                out = jnp.where(mask[..., None], jnp.broadcast_to(fill, out.shape), out)
            elif side.kind == kind:
                mask |= jnp.isnan(t)
                out = jnp.where(mask[..., None], (t * nan_unless(~mask, t.dtype))[..., None], out)
    return out
