"""The inverse of a monotone curve: Newton's method inside a bracket, and what lies beyond."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._curves.extrapolation import Outside
from jaxfh._engine.arrays import A, namespace, nan_unless, rounded, take
from jaxfh._inputs.options import Method

MOST_STEPS = 128  # every second one at least halves the bracket
# Rounding errors, in units of eps, of values that were given and of those that are integrals.
GIVEN, SUMMED = 4, 32


class Invertible(Protocol):
    """A curve with one channel: its derivatives, and the roots within its range."""

    def __call__(self, t: Array, orders: range) -> list[Array]: ...
    def solve(self, v: Array, x: Array, y: Array, earliest: bool) -> Array: ...


class Search(NamedTuple):
    """The state of each query's search."""

    t: Array
    low: Array
    high: Array
    stride: Array  # the length of the last step
    close: Array  # a Newton step this short leaves an error below rounding
    done: Array
    steps: Array


def start(v: Array, x: Array, y: Array, interval: Array) -> Search:
    """Start where the chord of each interval has the value v. At a node that is exact."""
    low, high, first, last = (take(a, interval + i) for a in (x, y) for i in (0, 1))
    fraction = jnp.where(v == first, 0, (v - first) / (last - first))
    t = jnp.where(fraction >= 1, high, jnp.clip(low + fraction * (high - low), low, high))
    close = (high - low) * (0.1 * float(jnp.finfo(x.dtype).eps) ** 0.5)
    done = ~((fraction > 0) & (fraction < 1))
    return Search(t, low, high, 2 * (high - low), close, done, jnp.int32(0))


def step(s: Search, v: Array, rising: Array, value: Array, slope: Array) -> Search:
    """Newton's step if it stays in the bracket and is short enough; else halve the bracket."""
    beyond = (value - v) * rising > 0
    low, high = jnp.where(beyond, s.low, s.t), jnp.where(beyond, s.t, s.high)
    newton = s.t - (value - v) / slope
    trusted = (newton >= low) & (newton <= high) & (jnp.abs(newton - s.t) <= s.stride / 2)
    reached = s.done | (~trusted & (jnp.abs(value - v) <= jnp.finfo(v.dtype).eps * jnp.abs(v)))
    t = jnp.where(reached, s.t, jnp.where(trusted, newton, low + (high - low) / 2))
    stride = jnp.abs(t - s.t)
    done = ~(stride > jnp.where(trusted, s.close, s.close * jnp.finfo(v.dtype).eps ** 0.5))
    return Search(t + 0 * value, low, high, stride, s.close, done, s.steps + 1)


def _rounding(y: Array, end: int, eps: float) -> Array:
    """How far from the first or the last of the values y a rounding error can put a query."""
    rise = jnp.where(y == y[end], jnp.inf, jnp.abs(y - y[end])).min()  # past any padding
    # The rounding of the largest value counts too, unless y decays to nothing at this end.
    return eps * jnp.maximum(jnp.abs(y[end]), jnp.minimum(jnp.abs(y).max(), rise / eps**0.5))


def is_flat(v: Array, slope: Array, x: Array, y: Array, interval: Array) -> Array:
    """Whether the curve is so flat where it is v that its inverse has no derivative to speak of.

    There 1/slope is infinite or a rounding error. In reverse mode it would meet the other
    queries' shares in one sum, and even if it cancels later their digits would be lost.
    """
    eps = float(jnp.finfo(y.dtype).eps)
    low, high, first, last = (take(a, interval + i) for a in (x, y) for i in (0, 1))
    noise = 2 * eps * jnp.maximum(jnp.abs(first), jnp.abs(last))
    # Rounding v moves t by noise/slope. The curve is flat if its slope changes within that.
    rise = jnp.maximum(jnp.abs(last - first), noise)
    flat = jnp.abs(slope) * (high - low) <= jnp.sqrt(noise) * jnp.sqrt(rise)
    # A v at the end of the range often moves with y, so that its 1/slope cancels. Even the
    # small slope of a tail then counts as flat.
    at_end = jnp.minimum(jnp.abs(v - y[0]), jnp.abs(v - y[-1])) <= SUMMED * eps * jnp.abs(v)
    mean_slope = jnp.minimum(jnp.abs(y[-1] - y[0]), jnp.abs(v)) / (x[-1] - x[0])
    return flat | (at_end & (jnp.abs(slope) <= eps**0.5 * mean_slope))


def obstacles(x: A, y: A, method: Method) -> A:
    """For each interval of sorted nodes, whether y does there what leaves it without an inverse."""
    xp = namespace(x, y)
    rises = xp.diff(y) * xp.sign(y[-1] - y[0])
    may_stall = (y[-1] != y[0]) & ((xp.diff(x) == 0) | (method == "monotone"))
    return ~((rises > 0) | ((rises == 0) & may_stall))


def invert(
    curve: Invertible,
    v: Array,
    x: Array,
    y: Array,
    outside: Outside,
    method: Method,
    monotone: Array | None = None,
    ulps: int = GIVEN,
) -> Array:
    """The t with curve(t) = v, for sorted nodes x with the values y. NaN unless `monotone`.

    A v within `ulps` rounding errors of the range of y is inside it. The piecewise methods
    give the smallest t at which the curve has reached v.
    """
    eps = float(jnp.finfo(jnp.float32 if outside.for_queries(v).narrow else x.dtype).eps)
    v, y = rounded(jnp.asarray(v, x.dtype)), rounded(y)
    fixed = lax.stop_gradient(y)
    rising = jnp.sign(fixed[-1] - fixed[0])
    masks = [
        (v - fixed[end]) * rising * outwards > ulps * _rounding(fixed, end, eps)
        for end, outwards in ((0, -1), (-1, 1))
    ]
    # Queries outside the range are solved on the steepest interval, and the result is dropped.
    # A slope of 0 would make their gradient NaN.
    steepest = jnp.abs(jnp.diff(fixed)).argmax()
    safe = take(fixed, steepest) / 2 + take(fixed, steepest + 1) / 2
    inside = jnp.where(masks[0] | masks[1] | jnp.isnan(v), safe, v)
    t = curve.solve(inside, x, y, method != "rational")
    for (kind, _), mask, end in zip(outside.sides, masks, (0, -1), strict=True):
        other = x[end] if kind in ("clamp", "linear") else v * nan_unless(~mask, v.dtype)
        if kind == "linear":
            slope = curve(x[end], range(1, 2))[0][0]
            if method != "rational":  # a tangent that is flat, or turns back, never gets there
                slope = jnp.where(mask, slope, 1) * nan_unless(
                    ~mask | (slope * rising > 0), v.dtype
                )
            other += jnp.where(mask, v - y[end], 0) / jnp.where(mask, slope, 1)
        t = jnp.where(mask, other, t)
    t = jnp.where(jnp.isnan(v), v, t)
    monotone = ~obstacles(x, fixed, method).any() if monotone is None else monotone
    return t * nan_unless(monotone & jnp.isfinite(x[0]), t.dtype)
