"""`interp`, with its fill values that may be traced."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._api import recent, registry
from jaxfh._api.interpolator import Interpolator
from jaxfh._api.registry import Method
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine.arrays import is_traced, on_device, on_host, working_dtype
from jaxfh._engine.sharding import jit_auto, spec_of
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs.conversion import Numbers
from jaxfh._inputs.options import GivenOptions, Mode

ExtrapolateWithArrays = Mode | float | Array | tuple[Mode | Numbers, Mode | Numbers]
Fills = list[Array | None]  # below and above; None where the side is static

_NAMES = "extrapolate[0]", "extrapolate[1]"


def interp(
    t: Numbers,
    x: Numbers,
    y: Numbers,
    *,
    slopes: Numbers | None = None,
    method: Method | None = None,
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
    nu: int = 0,
    axis: int = 0,
    extrapolate: ExtrapolateWithArrays = True,
) -> Array:
    """Build an `Interpolator` and call it at t, in one step. That class says more of each option.

    The work on recent concrete nodes is kept, so a second call with the same ones is quick. They
    are known by their values, so you may write to your arrays. At most 64 sets are kept, with
    131,072 nodes in all.

    Args:
        t: Real queries, of any shape.
        x: Real nodes in any order, of shape (n+1,).
        y: Real or complex values, with the nodes along `axis`.
        slopes: dy/dx at the nodes, of the shape of y, for "adaptive" and "local".
        method: None to let the nodes decide, or "rational", "adaptive", "local", "monotone" or
            "linear".
        d: The degree of the local polynomials.
        e: The extra polynomials at each end, for the rational method.
        balanced: Whether to balance the rational weights. None may let the nodes decide.
        period: A static number, which makes the curve periodic.
        nu: The order of the derivative, a static integer.
        axis: The axis of y that runs over the nodes.
        extrapolate: True, False, "clamp", "linear", "rational", a fill value, or a pair (below,
            above) of these. Unlike an object's, fill values may be traced, and in a pair also
            complex, or arrays with one value for each channel. The result is differentiable in
            them.

    Returns:
        An array of shape `y.shape[:axis] + t.shape + y.shape[axis+1:]`.

    Raises:
        ValueError: As `Interpolator` does, or if a fill value has not the shape of the channels.
        TypeError: As `Interpolator` does, or if a fill value is complex and y is not.

    Examples:
        >>> print(f"{jaxfh.interp(1.5, [0, 1, 2], [0, 1, 4]):.4f}")
        2.2500
    """
    static, fills = _split(extrapolate)
    given = GivenOptions(d=d, e=e, balanced=balanced, period=period, method=method)
    nodes = recent.checked_nodes(x, registry.implied(given, static))
    r = Interpolator._of(_called_once=True)
    r._complete(nodes, y, slopes, axis, static)
    _require_fit(fills, r.y, r.axis)

    t = inputs.queries(t)
    out = r(t, nu)
    if nu or all(fill is None for fill in fills):
        return out
    x = nodes.prepared(working_dtype(out)).x
    return _with_fills(out, t, x, fills, r.axis, nodes.outside(r.extrapolate))


def _is_static(side: object) -> bool:
    if isinstance(side, Array):  # only if it stands for a mode, so that a number is not recompiled
        known = not is_traced(side) and side.ndim == 0
        return known and (side.dtype == bool or bool(np.isnan(on_host(side))))
    if isinstance(side, np.ndarray | np.generic):
        return side.ndim == 0 and side.dtype.kind != "c"
    return not isinstance(side, list | tuple | complex) and not getattr(side, "ndim", 0)


def _fill(name: str, side: object) -> Array | None:
    if _is_static(side):
        return None
    if isinstance(side, Array | np.ndarray) and side.dtype.kind == "b":
        raise TypeError(
            f"{name} is an array of booleans or a traced one, but True and False must be static. "
            "Close over the mode, or pass numbers to fill with."
        )
    return on_device(inputs.floats(name, side, real=False))


def _split(extrapolate: object) -> tuple[object, Fills]:
    """The static setting, in which 0.0 stands for each fill value that is an array; and those."""
    if isinstance(extrapolate, Array) and extrapolate.dtype.kind in "fc":
        extrapolate = (extrapolate, extrapolate)
    if not (isinstance(extrapolate, tuple | list) and len(extrapolate) == 2):
        return extrapolate, []
    fills = list(map(_fill, _NAMES, extrapolate))
    pairs = zip(extrapolate, fills, strict=True)
    return tuple(side if fill is None else 0.0 for side, fill in pairs), fills


def _require_fit(fills: Fills, y: Array, axis: int) -> None:
    """Raise unless each fill value is a scalar or has the channels of y, and y can hold it."""
    channels = y.shape[:axis] + y.shape[axis + 1 :]
    for name, fill in zip(_NAMES, fills, strict=False):
        if fill is None:
            continue
        if fill.shape not in ((), channels):
            raise ValueError(
                f"{name} has shape {fill.shape}, but the channels of y have shape {channels}. "
                "Pass one fill value, or one for each channel."
            )
        if fill.dtype.kind == "c" and y.dtype.kind != "c":
            raise TypeError(
                f"{name} is complex but y is real. Pass a real fill value, or complex y."
            )


@jit_auto("axis", "outside", spec=lambda out, **_: spec_of(out))
def _with_fills(out: Array, t: Array, x: Array, fills: Fills, axis: int, outside: Outside) -> Array:
    masks = outside.for_queries(t).masks(jnp.asarray(t, x.dtype), x)
    own = range(axis, axis + t.ndim)
    for fill, mask in zip(fills, masks, strict=True):
        if fill is not None:
            fill = (lax.expand_dims(fill, own) if fill.ndim else fill).astype(out.dtype)
            out = jnp.where(lax.broadcast_in_dim(mask, out.shape, own), fill, out)
    return out
