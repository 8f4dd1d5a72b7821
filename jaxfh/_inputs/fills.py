"""The fill values that only `interp` takes: traced, complex, or one for each channel."""

from typing import cast

import numpy as np
from jax import Array

from jaxfh._engine.arrays import is_traced, on_device, on_host
from jaxfh._inputs import conversion
from jaxfh._inputs.conversion import Numbers
from jaxfh._inputs.options import Extrapolate, Mode

ExtrapolateWithArrays = Mode | tuple[Mode | Numbers, Mode | Numbers]
Fills = tuple[Array | None, Array | None]  # below and above; None where the side is static

_NAMES = "extrapolate[0]", "extrapolate[1]"


def _is_static(side: object) -> bool:
    if isinstance(side, Array):  # passed on as an array, so that a new value is not recompiled
        return not is_traced(side) and side.ndim == 0 and _is_mode(on_host(side))
    if isinstance(side, np.ndarray | np.generic):
        return side.ndim == 0 and side.dtype.kind != "c"
    return not isinstance(side, list | tuple | complex) and not getattr(side, "ndim", 0)


def _is_mode(value: np.ndarray) -> bool:
    """Whether a value stands for a mode: True, False, or NaN, which means False."""
    return value.dtype == bool or bool(np.isnan(value))


def split(extrapolate: ExtrapolateWithArrays) -> tuple[Extrapolate, Fills]:
    """A static `extrapolate` that has 0.0 in the place of each array, and those arrays."""
    if not (isinstance(extrapolate, tuple | list) and len(extrapolate) == 2):
        return cast(Extrapolate, extrapolate), (None, None)
    below, above = map(_fill, _NAMES, extrapolate)
    pairs = zip(extrapolate, (below, above), strict=True)
    static = tuple(side if fill is None else 0.0 for side, fill in pairs)
    return cast(Extrapolate, static), (below, above)


def _fill(name: str, side: object) -> Array | None:
    if _is_static(side):
        return None
    if isinstance(side, Array | np.ndarray) and side.dtype.kind == "b":
        raise TypeError(
            f"{name} is an array of booleans or a traced one, but True and False must be static. "
            "Close over the mode, or pass numbers to fill with."
        )
    return on_device(conversion.floats(name, side, real=False))


def require_fit(fills: Fills, y: Array, axis: int) -> None:
    """Raise unless each fill value is a scalar or has the channels of y, and y can hold it."""
    channels = y.shape[:axis] + y.shape[axis + 1 :]
    for name, fill in zip(_NAMES, fills, strict=True):
        if fill is not None and fill.shape not in ((), channels):
            raise ValueError(
                f"{name} has shape {fill.shape}, but the channels of y have shape {channels}. "
                "Pass one fill value, or one for each channel."
            )
        if fill is not None and fill.dtype.kind == "c" and y.dtype.kind != "c":
            raise TypeError(
                f"{name} is complex but y is real. Pass a real fill value, or complex y."
            )
