"""What a function of t does outside the interval of its nodes."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxfh._arrays import nan_unless
from jaxfh._options import Extrapolate


def clip(t: Array, x: Array) -> Array:
    """t moved into the interval of sorted x. `jnp.clip` would halve the slope at the ends."""
    return jnp.where(t < x[0], x[0], jnp.where(t > x[-1], x[-1], t))


def is_outside(t: Array, x: Array) -> Array:
    """Whether t is beyond an end of sorted x. A NaN is not."""
    return (t < x[0]) | (t > x[-1])


def extend(
    at: Callable[[Array, int], Array], t: Array, x: Array, nu: int, extrapolate: Extrapolate
) -> Array:
    """The nu-th derivative of the extension of `at(t, nu)`, which has one trailing axis."""
    if extrapolate is True:
        return at(t, nu)
    outside = is_outside(t, x)
    if extrapolate is False:
        return at(t * nan_unless(~outside, t.dtype), nu)
    inside = clip(t, x)
    out = at(inside, nu)
    if nu > (extrapolate == "linear"):
        return out * (~outside)[..., None].astype(out.dtype)
    if extrapolate == "linear" and nu == 0:
        lower, upper = at(jnp.stack([x[0], x[-1]]), 1)[(slice(None), *[None] * t.ndim)]
        return out + jnp.where((t < x[0])[..., None], lower, upper) * (t - inside)[..., None]
    return out
