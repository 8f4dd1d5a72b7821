"""The inverse of a monotone curve: Newton's method inside a bracket, and what lies beyond."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._formula.extrapolation import Outside
from jaxfh._inputs.options import Side
from jaxfh._jax.arrays import nan_unless, take

MOST_STEPS = 128  # every second one at least halves the bracket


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
    """The chord's solution in each interval, which is exact at its nodes."""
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


def _is_monotone(y: Array) -> Array:
    steps = jnp.diff(y)
    return (steps > 0).all() | (steps < 0).all()


def invert(
    curve: Any, v: Array, x: Array, y: Array, outside: Outside, monotone: Any = None
) -> Array:
    """The t with curve(t) = v, for sorted nodes x with the values y. NaN unless `monotone`."""
    kinds: list[Any] = [
        side.kind if side.kind in ("clamp", "linear") else "nan" for side in outside.sides
    ]
    rules = outside.for_queries(v)._replace(sides=(Side(kinds[0]), Side(kinds[1])))
    v, fixed = jnp.asarray(v, x.dtype), lax.stop_gradient(y)
    rising = jnp.sign(fixed[-1] - fixed[0])
    masks = rules.masks(v * rising, fixed * rising)
    # Queries that are answered otherwise go where no slope of 0 can reach their gradient.
    steepest = jnp.abs(jnp.diff(fixed)).argmax()
    safe = take(fixed, steepest) / 2 + take(fixed, steepest + 1) / 2
    t = curve.solve(jnp.where(masks[0] | masks[1] | jnp.isnan(v), safe, v), x, y)
    for kind, mask, end in zip(kinds, masks, (0, -1), strict=True):
        other = x[end]
        if kind == "linear":
            slope = curve(x[end], range(1, 2))[0][0]
            other += jnp.where(mask, v - y[end], 0) / jnp.where(mask, slope, 1)
        t = jnp.where(mask, v * nan_unless(~mask, v.dtype) if kind == "nan" else other, t)
    t = jnp.where(jnp.isnan(v), v, t)
    valid = (_is_monotone(fixed) if monotone is None else monotone) & jnp.isfinite(x[0])
    return t * nan_unless(valid, t.dtype)
