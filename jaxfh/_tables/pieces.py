"""Values and integrals from the arrays of a table, for real columns of y."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._arrays import nan_unless, take
from jaxfh._extrapolation import clip, extend, is_outside
from jaxfh._interpolant import interpolant
from jaxfh._options import Extrapolate
from jaxfh._tables import chebyshev
from jaxfh._tables.outside import by_side
from jaxfh._weights import Weights

_QUADRATURE_POINTS = 64


class Pieces(NamedTuple):
    """A table's series, and the interpolant that takes over beyond its ends."""

    breaks: Array  # (pieces + 1,)
    uneven: Array  # their `unevenness`
    coefficients: Array  # (pieces, terms, channels)
    w: Weights
    y: Array  # (n+1, channels), sorted


def _inside(p: Pieces, t: Array, nu: int) -> Array:
    return chebyshev.clenshaw(p.coefficients, *chebyshev.locate(t, p.breaks, p.uneven), nu)


def _poison(p: Pieces, out: Array) -> Array:
    """Carry over the NaN that marks a channel whose pieces fell short."""
    mark = nan_unless(jnp.isfinite(p.coefficients[0, 0]), out.dtype)
    return out * mark[(None,) * (out.ndim - 1)]


def derivative(p: Pieces, t: Array, nu: int, extrapolate: Extrapolate) -> Array:
    """The nu-th derivative, of shape t.shape + (channels,)."""
    if extrapolate is not True:
        return extend(lambda t, nu: _inside(p, t, nu), t, p.breaks, nu, extrapolate)
    return by_side(
        t, p.breaks, lambda t: _inside(p, t, nu), lambda t: _poison(p, interpolant(t, p.w, p.y, nu))
    )


def integrated(p: Pieces) -> tuple[Array, Array]:
    """The integral up to each piece, and the series of the running mean within it."""
    means = chebyshev.running_mean(p.coefficients)
    areas = means.sum(1) * jnp.diff(p.breaks)[:, None]
    return jnp.pad(jnp.cumsum(areas[:-1], 0), ((1, 0), (0, 0))), means


def _beyond_the_ends(p: Pieces, t: Array) -> Array:
    """The integral of r from the nearer end to t: Gauss–Legendre in log(1 + distance/gap)."""
    x, end = p.w.x, clip(t, p.breaks)
    gap = (
        jnp.where(t < x[0], x[0] - x[1], x[-1] - x[-2])
        if len(x) > 1
        else jnp.where(t < x[0], -p.w.h, p.w.h)
    )
    reach = jnp.log1p((t - end) / gap)
    points, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
    rule = np.stack([(points + 1) / 2, weights / 2]).astype(t.dtype)
    points, weights = rule[(slice(None), *[None] * t.ndim)]
    grown = jnp.expm1(reach[..., None] * points)
    values = interpolant(end[..., None] + gap[..., None] * grown, p.w, p.y, 0)
    return (values * ((gap * reach)[..., None] * weights * (1 + grown))[..., None]).sum(-2)


def integral(p: Pieces, t: Array, starts: Array, means: Array, extrapolate: Extrapolate) -> Array:
    """The integral from the smallest node to t, given `integrated(p)`."""
    end = (
        t * nan_unless(~is_outside(t, p.breaks), t.dtype)
        if extrapolate is False
        else clip(t, p.breaks)
    )
    piece, distance, width = chebyshev.locate(end, p.breaks, p.uneven)
    out = take(starts, piece) + distance[..., None] * chebyshev.clenshaw(
        means, piece, distance, width, 0
    )
    if extrapolate is False:
        return out
    if extrapolate is True:
        return out + by_side(t, p.breaks, lambda _: out * 0, lambda t: _beyond_the_ends(p, t))
    # The extension is a line, whose mean is its value half way.
    return out + (t - end)[..., None] * derivative(p, end + (t - end) / 2, 0, extrapolate)
