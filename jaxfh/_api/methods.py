"""A curve, its basis and its Lebesgue function, by the method that the nodes were prepared for."""

from dataclasses import replace

from jax import Array, lax

from jaxfh._axes.periodic import Prepared
from jaxfh._curves.curve import Curve
from jaxfh._engine.primitive import as_primitive
from jaxfh._local import direct
from jaxfh._local.knots import Knots, Ring
from jaxfh._pieces import band
from jaxfh._rational.kernels import dispatch


def _with_constant_scales(w: Prepared) -> Prepared:
    if isinstance(w, Ring):
        return replace(w, period=lax.stop_gradient(w.period), closed=lax.stop_gradient(w.closed))
    return w if isinstance(w, Knots) else dispatch.with_constant_scales(w)


def interpolant(w: Prepared, y: Array, plain_only: bool = False) -> Curve:
    """The curve with sorted real y of shape (n+1, channels).

    `plain_only` is for a call that runs too seldom to repay a longer compilation.
    """
    if isinstance(w, Knots):
        return direct.from_values(w, y)
    return dispatch.interpolant(w, y, plain_only)


def basis(w: Prepared, t: Array, orders: range) -> list[Array]:
    """Derivatives of the basis functions, for use within `as_primitive`."""
    return band.dense(w, t, orders) if isinstance(w, Knots) else dispatch.basis(w, t, orders)


def _rows(nu: int, t: Array, w: Prepared) -> list[Array]:
    return basis(w, t, range(nu, nu + 1))


def basis_rows(w: Prepared, t: Array, nu: int) -> Array:
    """The nu-th derivatives of the basis functions, of shape t.shape + (n+1,)."""
    return as_primitive(_rows, nu, queries={"t": t}, w=_with_constant_scales(w))[0]


def lebesgue(w: Prepared, t: Array, shift: Array) -> Array:
    """The Lebesgue function at t + shift."""
    at = {"t": t, "shift": shift}
    if isinstance(w, Knots):
        return as_primitive(band.amplification, queries=at, width=8 * (w.d + 2), w=w)[0]
    return as_primitive(dispatch.amplification, queries=at, w=w)[0]
