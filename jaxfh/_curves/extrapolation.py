"""What a function of t does outside the interval of its nodes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._engine.arrays import (
    A,
    Flag,
    HostOrDevice,
    namespace,
    nan_unless,
    to_columns,
    with_value,
)
from jaxfh._inputs.fills import Fills
from jaxfh._inputs.options import Extrapolate, Method, Side, Sides, sides

Derivatives = Callable[[Array, range], list[Array]]  # of some orders at t, with a last axis


class Outside(NamedTuple):
    """The static rules for queries beyond the ends."""

    sides: Sides
    narrow: bool = False  # whether the nodes or the queries were given in float32
    snaps: bool = False  # whether a query that rounds to an end is `snapped` to it

    @classmethod
    def of(cls, extrapolate: Extrapolate, method: Method, x: HostOrDevice) -> "Outside":
        """The rules of a checked `extrapolate` on the nodes x."""
        return cls(sides(extrapolate, method), x.dtype == np.float32)

    def has(self, *kinds: str) -> bool:
        """Whether either side is of one of these kinds."""
        return any(side.kind in kinds for side in self.sides)

    def for_queries(self, t: Array) -> "Outside":
        """The rules for queries of this type, before they are promoted."""
        narrow = jax.typeof(t).dtype == np.float32 and not jax.typeof(t).weak_type
        return self._replace(narrow=self.narrow or narrow)

    def only(self, *kinds: str) -> "Outside":
        """These rules on the sides of the given kinds, and the rational function on others."""
        below, above = (s if s.kind in kinds else Side("rational") for s in self.sides)
        return self._replace(sides=(below, above))

    def around_pieces(self) -> "Outside":
        """The rules that are left if the curve itself holds its ends or follows its tangents."""
        return self.only("nan", "fill")._replace(snaps=True)

    def masks(self, t: A, x: A) -> list[A]:
        """Whether t is below and above sorted x. A NaN is neither.

        A query that rounds to an end node does not get NaN or a fill value.
        """
        xp, masks = namespace(t, x), []
        for side, end, beyond in zip(self.sides, (x[0], x[-1]), (xp.less, xp.greater), strict=True):
            dtype = np.float32 if self.narrow and side.kind in ("nan", "fill") else t.dtype
            rounds = (t.astype(dtype) == end.astype(dtype)) & xp.isfinite(end.astype(dtype))
            masks.append(beyond(t, end) if dtype == t.dtype else beyond(t, end) & ~rounds)
        return masks


RATIONAL = Outside((Side("rational"), Side("rational")))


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


def held(t: Array, x: Array, outside: Outside) -> Array:
    """t, moved to the end that it is beyond unless the rational function continues there."""
    moved = snapped(t, x, outside) if outside.snaps else t
    moved = jnp.where(jnp.isnan(t), x[0], moved) if outside.has("nan") else moved
    for side, mask, end in zip(outside.sides, outside.masks(t, x), (x[0], x[-1]), strict=True):
        if side.kind != "rational":
            moved = jnp.where(mask, end, moved)
    return moved


def continued(
    at: Derivatives, t: Array, x: Array, nu: int, outside: Outside, slopes_at_ends: bool = True
) -> Array:
    """The nu-th derivative of a function that is given `at` points within x, and extended beyond.

    Where the side is NaN or a fill value it is finite, and left for `filled` to replace.
    """
    if outside.sides == RATIONAL.sides:
        return at(t, range(nu, nu + 1))[0]
    inside, tangent = held(t, x, outside), nu == 0 and outside.has("linear")
    if tangent and slopes_at_ends and t.ndim:  # two slopes are cheaper than one for each t
        (out,), (ends,) = at(inside, range(1)), at(jnp.stack([x[0], x[-1]]), range(1, 2))
        slopes = list(ends[(slice(None), *[None] * t.ndim)])
    else:
        out, *slopes = at(inside, range(nu, nu + 1 + tangent))
        slopes *= 2
    for i, (side, mask) in enumerate(zip(outside.sides, outside.masks(t, x), strict=True)):
        if side.kind == "linear" and nu == 0:
            out += slopes[i] * jnp.where(mask, t - inside, 0)[..., None]
        elif side.kind in ("clamp", "linear") and nu > (side.kind == "linear"):
            out *= (~mask)[..., None].astype(out.dtype)
    return out


def filled(
    out: Array, t: Array, x: Array, outside: Outside, kind: str, columns: Flag = False
) -> Array:
    """`out` with the sides of one `kind`, "fill" or "nan", put in.

    The `columns` that are marked get the fill value, and the others 0. Neither kind depends on
    y, so a loss that masks them keeps a finite gradient in y.
    """
    if not outside.has(kind):
        return out
    for side, mask in zip(outside.sides, outside.masks(t, x), strict=True):
        if side.kind == kind == "fill":
            fill = np.where(columns, side.value, 0).astype(out.dtype)
            out = jnp.where(mask[..., None], jnp.broadcast_to(fill, out.shape), out)
        elif side.kind == kind:
            mask |= jnp.isnan(t)
            out = jnp.where(mask[..., None], (t * nan_unless(~mask, t.dtype))[..., None], out)
    return out


def real_columns(is_complex: bool, count: int) -> np.ndarray:
    """Which of the `count` columns from `to_columns` are real parts."""
    return np.arange(count) % (1 + is_complex) == 0


def extend(
    at: Derivatives, t: Array, x: Array, nu: int, outside: Outside, is_complex: bool
) -> Array:
    """The nu-th derivative of the extension, for the columns from `to_columns`."""
    out = continued(at, t, x, nu, outside)
    columns = real_columns(is_complex, out.shape[-1]) & (nu == 0)
    return filled(filled(out, t, x, outside, "fill", columns), t, x, outside, "nan")


def with_fills(
    out: Array, t: Array, x: Array, outside: Outside, fills: Fills, y: Array, axis: int
) -> Array:
    """Columns of values like y, with arrays in place of the static fill values."""
    kind = np.result_type(out.dtype, np.complex64) if y.dtype.kind == "c" else out.dtype
    for side, fill in enumerate(fills):
        if fill is not None:
            row = jnp.broadcast_to(fill.astype(kind), (1, *y.shape[:axis], *y.shape[axis + 1 :]))
            row = to_columns(row, 0, out.dtype)[0][(None,) * t.ndim]
            out = jnp.where(outside.masks(t, x)[side][..., None], row, out)
    return out
