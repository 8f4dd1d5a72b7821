"""A slow, plain NumPy interpolant to check results against.

Its rational method follows the definition in Mason's paper, a blend of local polynomials. The
others follow docs/method.md. It shares no code with the rest of the package.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _local, _rational

__all__ = ["interp"]

# The Lebesgue constants up to which jaxfh keeps the paper's weights: by default, and with
# method="rational".
_DEFAULT_LIMIT = 22.0
_RATIONAL_LIMIT = 1e3


def _checked(name: str, value: ArrayLike) -> np.ndarray:
    for item in value if isinstance(value, list | tuple) else ():
        if not isinstance(item, float | int):
            _checked(name, item)
    if any(not isinstance(getattr(value, unit, None), str | None) for unit in ("unit", "units")):
        raise TypeError(f"{name} has a unit. Convert it to plain numbers.")
    if not callable(getattr(value, "mask", None)) and np.any(getattr(value, "mask", False)):
        raise ValueError(f"{name} has masked entries. Remove or fill them.")
    array = np.asarray(value)
    if array.dtype.kind not in ("biufc" if name not in ("t", "x") else "biuf"):
        raise TypeError(f"{name} must hold real numbers, though y may be complex. Convert it.")
    whole = array.flat if name in ("t", "x") and array.dtype.kind in "iu" else ()
    if any(int(float(k)) != int(k) for k in whole):
        raise ValueError(f"{name} has integers too large for a float. Subtract an origin.")
    return array * np.float64(1)


def _one_turn(x: np.ndarray, y: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Sorted nodes in one period, without the repeat that closes it."""
    missed = abs(x[-1] - x[0] - period)
    gaps = np.diff(np.unique(x))
    start = x[0]
    closes = np.zeros(len(x), bool)
    if len(gaps) and missed <= max(1e-15 * max(period, np.abs(x).max()), min(gaps[[0, -1]]) / 100):
        slopes = (
            np.abs(y[x > start][0] - y[0]) / gaps[0] + np.abs(y[x < x[-1]][-1] - y[-1]) / gaps[-1]
        )
        rounding = (1e-12 + min(missed * len(x) / period, 1e-3)) * np.abs(y).max(initial=0)
        if (np.abs(y[0] - y[-1]) > rounding + missed * slopes).any():
            raise ValueError("y disagrees at the two nodes that are a period apart. Remove one.")
        closes = x[:-1] == x[-1]
        x = x[:-1]
        y = np.concatenate([(y[:1] + y[-1:]) / 2, y[1:-1]])
    x = np.where(closes, start + period, x - period * np.floor((x - start) / period))
    return np.sort(x), y[np.argsort(x, stable=True)]


def _degrees(
    count: int, method: str, d: int | None, e: int | None, balanced: object, period: float | None
) -> tuple[int, int]:
    """d and e, checked and with their defaults."""
    known = "rational", "adaptive", "local", "monotone", "linear"
    if method not in known:
        raise ValueError(f"method = {method!r} is not known. Pass one of {known}.")
    if method == "rational":
        d = min(12, count - 1) if d is None else d
        e = (4 if d >= 8 and period is None else 0) if e is None else e
        if not 0 <= e <= d < count:
            raise ValueError(
                f"d = {d}, e = {e} are out of range. Choose 0 <= e <= d <= {count - 1}."
            )
    elif e is not None or balanced is not None:
        raise ValueError(f"method = '{method}' has no weights. Pass no e or balanced.")
    elif d not in (None, *([1] if method == "linear" else range(2, 13))):
        raise ValueError(f"d = {d} is out of range. Pass 2 to 12, or 1 with method = 'linear'.")
    if period is not None and (e or not 0 < period < np.inf):
        raise ValueError(f"period = {period} must be positive, and e = {e} must then be 0.")
    return 12 if d is None else d, e or 0


def interp(
    t: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    *,
    slopes: ArrayLike | None = None,
    method: str | None = None,
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
    extrapolate: Literal[True, "rational"] = True,
) -> np.ndarray:
    """The interpolant at t, in plain NumPy and double precision.

    Here the nodes never decide. On nodes where the default is not the paper's weights, pass
    `**r.chosen`.

    Args:
        t: Real queries, of any shape.
        x: Real nodes in any order, of shape (n+1,).
        y: Real or complex values, with the nodes on the first axis.
        slopes: dy/dx at the nodes, of the shape of y, for "adaptive" and "local".
        method: "rational", "adaptive", "local", "monotone" or "linear". None is the first.
        d: The degree of the local polynomials.
        e: The extra polynomials at each end, for the rational method.
        balanced: Whether to balance the rational weights.
        period: A static number, which makes the curve periodic.
        extrapolate: True for the tangents outside the nodes, or "rational" for the blend itself.

    Returns:
        A NumPy array of shape `t.shape + y.shape[1:]`.

    Raises:
        ValueError: If shapes do not match, x or y is not finite, or an option is out of range.
        TypeError: If an array has a unit, or t or x is not real.

    Examples:
        >>> print(jaxfh.reference.interp(1.5, [0, 1, 2], [0, 1, 4], d=2, e=0))
        2.25
    """
    t = _checked("t", t)
    x = _checked("x", x)
    y = _checked("y", y)
    if x.ndim != 1 or y.shape[:1] != x.shape:
        raise ValueError(f"x has shape {x.shape} and y {y.shape}. Give one row of y for each x.")
    shape = t.shape + y.shape[1:]
    if slopes is not None:
        if method not in ("local", "adaptive") or np.shape(slopes) != y.shape:
            raise ValueError("slopes needs the shape of y, and method = 'local' or 'adaptive'.")
        y = np.stack([y, _checked("slopes", slopes)], 1)
    continues = extrapolate is not True
    if continues and (extrapolate != "rational" or method not in (None, "rational")):
        raise ValueError("extrapolate must be True, or 'rational' with that method.")
    limit = None
    if d is None and e is None and balanced is None:
        limit = _DEFAULT_LIMIT if method is None and not continues else _RATIONAL_LIMIT
    method = "rational" if method is None else method
    d, e = _degrees(len(x), method, d, e, balanced, period)
    if method == "monotone" and y.dtype.kind == "c":
        raise TypeError("y is complex, but method = 'monotone' needs an order. Pass real values.")

    if method != "rational" and period is None and (x < np.inf).any():
        is_node = x != np.inf
        x = x[is_node]
        y = y[is_node]
    backwards = x[-1] < x[0] and (np.diff(x) <= 0).all()
    order = np.arange(len(x))[::-1] if backwards else np.argsort(x, stable=True)
    x = x[order]
    columns = y[order].reshape(len(x), -1)
    flat = t.ravel()
    if period is not None and np.isfinite(x).all():
        x, columns = _one_turn(x, columns, period)
        flat = np.where(np.abs(flat - x[0]) > period, np.fmod(flat, period), flat)  # exactly
        flat = flat - period * np.floor((flat - x[0]) / period)
        flat = np.where(flat >= x[0] + period, x[0], flat)
    repeats = method == "rational" and len(np.unique(x)) < len(x)
    if not (np.isfinite(x).all() and np.isfinite(y).all()) or repeats:
        raise ValueError("x must be distinct, and x and y finite. Remove the samples that are not.")

    if method == "rational":
        inside = flat if continues or period is not None else np.clip(flat, x[0], x[-1])
        out = _rational.interp(inside, x, columns, d, e, bool(balanced), period, limit)
        for end, beyond in (0, flat < inside), (-1, flat > inside):
            if beyond.any():
                slope = _rational.end_slope(end, x, columns, d, e, bool(balanced))
                out[beyond] += (flat[beyond, None] - x[end]) * slope
    else:  # the two parts of complex values are channels of their own
        parts = np.ascontiguousarray(columns, np.result_type(columns, float)).view(float)
        parts = parts.reshape(len(x), 1 + (slopes is not None), -1)
        if period is None:
            out = _local.on_line(flat, x, parts, d, method)
        else:
            out = _local.on_circle(flat, x, parts, d, method, period)
        out = out.view(np.result_type(columns, float))
    return out.reshape(shape)
