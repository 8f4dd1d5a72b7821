"""Newton's method, safeguarded by bisection, for the t at which a monotone curve is v.

This is "rtsafe" of Press and others, Numerical Recipes, section 9.4. The step

    t ← t − (f(t) − v)/f′(t)

is taken if it stays in the bracket and is at most half as long as the last. Else the bracket is
halved.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfh._engine.arrays import take

MOST_STEPS = 128  # every second one at least halves the bracket


class Search(NamedTuple):
    """The state of each query's search."""

    t: Array
    low: Array  # the bracket
    high: Array
    stride: Array  # the length of the last step
    close: Array  # a Newton step this short leaves an error below rounding
    done: Array
    steps: Array


def _inverse_cubic(v: Array, x: Array, y: Array, interval: Array) -> Array:
    """x as a cubic in y, through four nodes. Neville's rule joins two polynomials at a time:

    p[i … j](v) = p[i … j − 1] + (v − y_i)/(y_j − y_i) · (p[i + 1 … j] − p[i … j − 1])
    """
    count = min(len(x), 4)
    first = jnp.clip(interval - 1, 0, len(x) - count)
    p = [take(x, first + i) for i in range(count)]
    ys = [take(y, first + i) for i in range(count)]
    for span in range(1, count):
        shares = [(v - ys[i]) / (ys[i + span] - ys[i]) for i in range(count - span)]
        p = [p[i] + share * (p[i + 1] - p[i]) for i, share in enumerate(shares)]
    return p[0]


def start(v: Array, x: Array, y: Array, interval: Array) -> Search:
    """The search in the interval whose values bracket v. At a node it is over at once."""
    low = take(x, interval)
    high = take(x, interval + 1)
    first = take(y, interval)
    last = take(y, interval + 1)
    width = high - low

    fraction = jnp.where(v == first, 0, (v - first) / (last - first))
    on_chord = jnp.where(fraction >= 1, high, jnp.clip(low + fraction * width, low, high))
    done = ~((fraction > 0) & (fraction < 1))
    on_cubic = _inverse_cubic(v, x, y, interval)  # which saves a step or two
    cubic_serves = ~done & (on_cubic > low) & (on_cubic < high)
    return Search(
        t=jnp.where(cubic_serves, on_cubic, on_chord),
        low=low,
        high=high,
        stride=2 * width,
        close=width * (0.1 * float(jnp.finfo(x.dtype).eps) ** 0.5),
        done=done,
        steps=jnp.int32(0),
    )


def step(last: Search, v: Array, rising: Array, value: Array, slope: Array) -> Search:
    """One step, given the curve's value and slope at `last.t`. `rising` is its sign, 1 or −1."""
    eps = jnp.finfo(v.dtype).eps
    excess = value - v
    is_past = excess * rising > 0
    low = jnp.where(is_past, last.low, last.t)
    high = jnp.where(is_past, last.t, last.high)

    newton = last.t - excess / slope
    trusted = (newton >= low) & (newton <= high) & (jnp.abs(newton - last.t) <= last.stride / 2)
    stays = last.done | (~trusted & (jnp.abs(excess) <= eps * jnp.abs(v)))
    t = jnp.where(stays, last.t, jnp.where(trusted, newton, low + (high - low) / 2))

    # Bisection does not square the error, and so must get much closer.
    stride = jnp.abs(t - last.t)
    done = ~(stride > jnp.where(trusted, last.close, last.close * eps**0.5))
    t = t + 0 * value  # NaN where the curve is
    steps = last.steps + 1
    return last._replace(t=t, low=low, high=high, stride=stride, done=done, steps=steps)
