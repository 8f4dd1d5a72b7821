"""The door for static arguments: degrees, derivative orders, axes and extrapolation."""

import operator
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxfh._arrays import is_traced

MAX_DEGREE = 64

Extrapolate = bool | Literal["clamp", "linear"]


class Degrees(NamedTuple):
    """d and e, and whether the caller chose them."""

    d: int
    e: int
    chosen: bool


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


def degrees(count: int, d: Any, e: Any, where: str = "") -> Degrees:
    """The degrees for `count` nodes, with their defaults filled in."""
    chosen, n = d is not None or e is not None, count - 1
    d = min(12, n) if d is None else integer("d", d)
    if not 0 <= d <= min(n, MAX_DEGREE):
        raise ValueError(
            f"d = {d} is out of range{where}: it is at most {MAX_DEGREE}, and less than the "
            f"number of nodes, {count}. Choose d between 0 and {min(n, MAX_DEGREE)}."
        )
    e = (4 if d >= 8 else 0) if e is None else integer("e", e)
    if not 0 <= e <= d:
        raise ValueError(f"e = {e} is out of range{where}. Choose e between 0 and d = {d}.")
    return Degrees(d, e, chosen)


def order(nu: Any) -> int:
    """The order of a derivative."""
    nu = integer("nu", nu)
    if nu < 0:
        raise ValueError(f"nu = {nu} is negative. Pass 0 for values, or the order of a derivative.")
    return nu


def node_axis(axis: Any, ndim: int) -> int:
    """The non-negative axis of y along which the nodes lie."""
    axis = integer("axis", axis)
    if not -ndim <= axis < ndim:
        raise ValueError(
            f"axis = {axis} is out of range for y, which has {ndim} dimensions. "
            "Pass an array y, and the axis that has one value for each node."
        )
    return axis % ndim


def extrapolation(extrapolate: Any) -> Extrapolate:
    """One of the four ways to leave the interval."""
    if isinstance(extrapolate, bool | np.bool_):
        return bool(extrapolate)
    if isinstance(extrapolate, str) and extrapolate in ("clamp", "linear"):
        return "clamp" if extrapolate == "clamp" else "linear"
    raise ValueError(
        f"extrapolate = {extrapolate!r} is not known. Pass True, False, 'clamp' or 'linear', "
        "as a static value."
    )
