"""A slow, plain NumPy interpolant to check results against.

It follows the definition in Mason's paper, a blend of local polynomials, and shares no
formula or code with the rest of the package.
"""

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["interp"]


def _lagrange(t: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The polynomial through the points (x, y), at t."""
    cardinals = []
    for j in range(len(x)):
        others = np.delete(x, j)
        cardinals.append(np.prod((t[:, None] - others) / (x[j] - others), axis=1))
    return np.stack(cardinals, axis=1) @ y


def _blend(t: np.ndarray, x: np.ndarray, y: np.ndarray, d: int, e: int) -> np.ndarray:
    """Floater and Hormann's blend, with each end node counted e more times; t is no node."""
    n = len(x) - 1
    windows = [np.clip(np.arange(i, i + d + 1), 0, n) for i in range(-e, n - d + e + 1)]
    # The blending functions ±1/Π(t − x_k), as mantissas and exponents so that none overflows.
    mantissas, exponents = [], []
    for i, window in enumerate(windows):
        mantissa, exponent = np.frexp(t[:, None] - x[window])
        mantissas.append((-1) ** i / mantissa.prod(axis=1))
        exponents.append(-exponent.sum(axis=1))
    blending = np.ldexp(mantissas, exponents - np.max(exponents, axis=0))
    total = np.zeros((len(t), y.shape[1]), y.dtype)
    for weight, window in zip(blending, windows, strict=True):
        distinct = np.unique(window)
        total += weight[:, None] * _lagrange(t, x[distinct], y[distinct])
    return total / blending.sum(axis=0)[:, None]


def interp(t: ArrayLike, x: ArrayLike, y: ArrayLike, *, d: int, e: int) -> np.ndarray:
    """The interpolant at t, of shape t.shape + y.shape[1:], in double precision.

    Example:
        >>> print(jaxfh.reference.interp(1.5, [0, 1, 2], [0, 1, 4], d=2, e=0))
        2.25
    """
    for name, value in ("t", t), ("x", x), ("y", y):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries. Remove or fill them.")
        if np.asarray(value).dtype.kind not in ("biufc" if name == "y" else "biuf"):
            raise TypeError(f"{name} must hold real numbers, though y may be complex. Convert it.")
    t, x, y = np.asarray(t, float), np.asarray(x, float), np.asarray(y) * np.float64(1)
    if x.ndim != 1 or y.shape[:1] != x.shape:
        raise ValueError(f"x has shape {x.shape} and y {y.shape}. Give one row of y for each x.")
    if not (np.isfinite(x).all() and np.isfinite(y).all()) or len(np.unique(x)) < len(x):
        raise ValueError("x must be distinct, and x and y finite. Remove the samples that are not.")
    if not 0 <= e <= d < len(x):
        raise ValueError(f"d = {d}, e = {e} are out of range. Choose 0 <= e <= d <= {len(x) - 1}.")

    order = np.argsort(x)
    x, columns, flat = x[order], y[order].reshape(len(x), -1), t.ravel()
    following = np.minimum(np.searchsorted(x, flat), len(x) - 1)
    out, between = columns[following], x[following] != flat
    with np.errstate(under="ignore"):
        out[between] = _blend(flat[between], x, columns, d, e)
    return out.reshape(t.shape + y.shape[1:])
