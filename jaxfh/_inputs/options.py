"""Checks of static arguments: degrees, periods, derivative orders, axes, extrapolation."""

import math
import operator
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from jax import Array

from jaxfh._engine.arrays import is_traced, on_host

Mode = bool | Literal["clamp", "linear", "rational"]
_NAMED_MODES = "clamp", "linear", "rational"
Extrapolate = Mode | float | tuple[Mode | float, Mode | float]


class GivenOptions(NamedTuple):
    """The options of an axis as a caller gave them."""

    d: object
    e: object
    balanced: object
    period: object
    method: str | None


class Scheme(NamedTuple):
    """The same, checked and with their defaults: all that a method needs besides the nodes."""

    d: int
    e: int
    balanced: bool | None  # None if the nodes decide, and may also lower d
    period: float | None = None
    method: str | None = "rational"  # None if the nodes decide


def integer(name: str, value: Any) -> int:
    """A static integer."""
    if type(value) is int:
        return value
    if is_traced(value):
        raise TypeError(
            f"{name} is traced, but must be a static integer. Close over it, or list it in "
            "static_argnames."
        )
    try:
        if not isinstance(value, bool | np.bool_):
            return operator.index(value)
    except TypeError:
        pass
    raise TypeError(f"{name} must be an integer, but is {value!r}. Pass a Python int.")


def _real(value: object) -> float | None:
    """A static real number as a float, and None for anything else, such as a quantity."""
    plain = isinstance(value, int | float | np.number | Array) or type(value) is np.ndarray
    if not plain or is_traced(value):
        return None
    array = on_host(value)
    return float(array) if array.ndim == 0 and array.dtype.kind in "iuf" else None


def balancing(balanced: object, where: str = "") -> bool | None:
    """True, False or None."""
    if balanced is not None and not isinstance(balanced, bool | np.bool_):
        raise TypeError(
            f"balanced = {balanced!r} is not known{where}. Pass a static True, False or None."
        )
    return None if balanced is None else bool(balanced)


def flag(name: str, value: object) -> bool:
    """A static True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} = {value!r} is not known. Pass a static True or False.")
    return bool(value)


def period(period: object, where: str) -> float | None:
    """None, or a positive float."""
    if period is None:
        return None
    length = _real(period)
    if length is None:
        raise TypeError(
            f"period = {period!r} is not a static real number{where}. Pass a Python float, in "
            "the unit of the nodes; to vary the period, divide nodes and queries by it."
        )
    if not 0 < length < math.inf:
        raise ValueError(f"period = {length} is out of range{where}. Pass a finite one above 0.")
    return length


def per_axis(name: str, value: Any, ndim: int) -> list[Any]:
    """An option of a grid, given once or for each axis."""
    if isinstance(value, str) or (not isinstance(value, Sequence) and np.ndim(value) == 0):
        return [value] * ndim
    if len(value) != ndim:
        raise ValueError(
            f"{name} has {len(value)} entries for {ndim} axes. Give one for each axis."
        )
    return list(value)


def order(nu: object) -> int:
    """The order of a derivative."""
    nu = integer("nu", nu)
    if nu < 0:
        raise ValueError(f"nu = {nu} is negative. Pass 0 for values, or the order of a derivative.")
    return nu


def node_axis(axis: object, ndim: int) -> int:
    """The non-negative axis of y along which the nodes lie."""
    axis = integer("axis", axis)
    if not -ndim <= axis < ndim:
        raise ValueError(
            f"axis = {axis} is out of range for y, which has {ndim} dimensions. "
            "Pass an array y, and the axis that has one value for each node."
        )
    return axis % ndim


def _mode(value: object) -> Mode | None:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    known = isinstance(value, str) and value in _NAMED_MODES
    return cast(Mode, str(value)) if known else None


def _side(value: object) -> Mode | float | None:
    """A mode or a fill value, and None for anything else. To fill with NaN is the mode False."""
    mode = _mode(value)
    if mode is not None:
        return mode
    number = _real(value)
    return False if number is not None and math.isnan(number) else number


def on_axis(name: str) -> str:
    """The words by which an error says on which nodes an option was given. A curve needs none."""
    return "" if name == "x" else f" on {name}"


def _on_both_sides(value: object) -> Extrapolate | None:
    """A mode, or the pair of a float. An integer such as 0 could mean a mode or a fill value."""
    side = _side(value)
    if not isinstance(side, float):
        return side
    return (side, side) if on_host(value).dtype.kind == "f" else None


def continues_rationally(extrapolate: object) -> bool:
    """Whether a setting, which may be unchecked, has the mode "rational" on some side."""
    sides = extrapolate if isinstance(extrapolate, tuple | list) else [extrapolate]
    return any(isinstance(side, str) and side == "rational" for side in sides)


def extrapolation(extrapolate: object, period: float | None = None) -> Extrapolate:
    """One mode, or a pair of modes and floats."""
    setting: object
    if isinstance(extrapolate, tuple | list) and len(extrapolate) == 2:
        pair = tuple(map(_side, extrapolate))
        setting = None if None in pair else pair
    else:
        setting = _on_both_sides(extrapolate)
    if setting is None:
        raise ValueError(
            f"extrapolate = {extrapolate!r} is not known. Pass a static True, False, 'clamp', "
            "'linear' or 'rational', a float to fill with such as 0.0, or a pair (below, above) of "
            "these and real numbers. Only the function interp takes fill values that are traced, "
            "complex or arrays."
        )
    if period is not None and setting is not True:
        raise ValueError(
            f"extrapolate = {extrapolate!r} has no meaning with a period, since no query is "
            "outside. Leave extrapolate out."
        )
    return cast(Extrapolate, setting)
