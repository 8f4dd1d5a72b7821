"""A slow, plain NumPy interpolant to check results against.

It follows the definition in Mason's paper, a blend of local polynomials, and shares no
formula or code with the rest of the package.
"""

import math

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


def _barycentric(x: np.ndarray) -> np.ndarray:
    """The logarithms of the sizes of a polynomial's barycentric weights."""
    return -np.log(np.abs(x[:, None] - x + np.eye(len(x)))).sum(axis=1)


def _log_balance(x: np.ndarray, spacing: np.ndarray) -> float:
    """The logarithm of the factor that balances the window of nodes x."""
    k = len(x) - 1
    norm = np.logaddexp.reduce(_barycentric(x) - np.log(spacing) / 2)
    return k * np.log(2) - math.lgamma(k + 1) - norm


def _blend(
    t: np.ndarray, x: np.ndarray, y: np.ndarray, d: int, e: int, balanced: bool
) -> np.ndarray:
    """Floater and Hormann's blend, with each end node counted e more times; t is no node."""
    n = len(x) - 1
    windows = [np.clip(np.arange(i, i + d + 1), 0, n) for i in range(-e, n - d + e + 1)]
    # The blending functions ±1/Π(t − x_k), as mantissas and exponents so that none overflows.
    mantissas, exponents = [], []
    for i, window in enumerate(windows):
        mantissa, exponent = np.frexp(t[:, None] - x[window])
        bits = 0.0
        if balanced and n:
            distinct, gap = np.unique(window), x[1] - x[0] if i < e else x[n] - x[n - 1]
            size = _log_balance(x[distinct], np.gradient(x)[distinct])
            bits = (size + (d + 1 - len(distinct)) * np.log(gap)) / np.log(2)
        mantissas.append((-1) ** i * 2 ** (bits % 1) / mantissa.prod(axis=1))
        exponents.append(int(bits // 1) - exponent.sum(axis=1))
    blending = np.ldexp(mantissas, exponents - np.max(exponents, axis=0))
    total = np.zeros((len(t), y.shape[1]), y.dtype)
    for weight, window in zip(blending, windows, strict=True):
        distinct = np.unique(window)
        total += weight[:, None] * _lagrange(t, x[distinct], y[distinct])
    return total / blending.sum(axis=0)[:, None]


def _periodic(
    t: np.ndarray, x: np.ndarray, y: np.ndarray, d: int, period: float, balanced: bool
) -> np.ndarray:
    """Berrut's trigonometric quotient, with the weights of windows that go round; t is no node."""
    count = len(x)
    turn, place = np.divmod(np.arange(-1, count + d + 1), count)
    unrolled = x[place] + period * turn
    sizes = np.full(count, -np.inf)
    for window in np.arange(count)[:, None] + np.arange(1, d + 2):
        own = _barycentric(unrolled[window] * count / period)
        if balanced:
            own += _log_balance(unrolled[window] * count / period, np.gradient(unrolled)[window])
        np.logaddexp.at(sizes, place[window], own)
    apart = t[:, None] - x
    wrapped = np.round(apart / period)
    angle = np.pi * (apart - period * wrapped) / period
    kernel = (-1) ** wrapped / np.sin(angle) if count % 2 else 1 / np.tan(angle)
    terms = (-1) ** np.arange(count) * np.exp(sizes - sizes.max()) * kernel
    return terms @ y / terms.sum(axis=1)[:, None]


def _checked(name: str, value: ArrayLike) -> np.ndarray:
    for item in value if isinstance(value, list | tuple) else ():
        if not isinstance(item, float | int):
            _checked(name, item)
    if any(not isinstance(getattr(value, unit, None), str | None) for unit in ("unit", "units")):
        raise TypeError(f"{name} has a unit. Convert it to plain numbers.")
    if not callable(getattr(value, "mask", None)) and np.any(getattr(value, "mask", False)):
        raise ValueError(f"{name} has masked entries. Remove or fill them.")
    array = np.asarray(value)
    if array.dtype.kind not in ("biufc" if name == "y" else "biuf"):
        raise TypeError(f"{name} must hold real numbers, though y may be complex. Convert it.")
    if (
        name != "y"
        and array.dtype.kind in "iu"
        and any(int(float(k)) != int(k) for k in array.flat)
    ):
        raise ValueError(f"{name} has integers too large for a float. Subtract an origin.")
    return array * np.float64(1)


def _one_turn(x: np.ndarray, y: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Sorted nodes in one period, without the repeat that closes a table."""
    missed, gaps = abs(x[-1] - x[0] - period), np.diff(x)
    if len(x) > 1 and missed <= max(1e-15 * max(period, np.abs(x).max()), min(gaps[[0, -1]]) / 100):
        slopes = np.abs(y[1] - y[0]) / gaps[0] + np.abs(y[-1] - y[-2]) / gaps[-1]
        rounding = (1e-12 + min(missed * len(x) / period, 1e-3)) * np.abs(y).max(initial=0)
        if (np.abs(y[0] - y[-1]) > rounding + missed * slopes).any():
            raise ValueError("y disagrees at the two nodes that are a period apart. Remove one.")
        x, y = x[:-1], np.concatenate([(y[:1] + y[-1:]) / 2, y[1:-1]])
    x = x - period * np.floor((x - x[0]) / period)
    return np.sort(x), y[np.argsort(x)]


def interp(
    t: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    *,
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
) -> np.ndarray:
    """The interpolant at t, of shape t.shape + y.shape[1:], in double precision.

    It makes no automatic choice. On nodes where the default is not the paper's weights, pass
    `**r.chosen`.

    Example:
        >>> print(jaxfh.reference.interp(1.5, [0, 1, 2], [0, 1, 4], d=2, e=0))
        2.25
    """
    t, x, y = _checked("t", t), _checked("x", x), _checked("y", y)
    if x.ndim != 1 or y.shape[:1] != x.shape:
        raise ValueError(f"x has shape {x.shape} and y {y.shape}. Give one row of y for each x.")
    automatic = d is None and e is None and balanced is None
    d = min(12, len(x) - 1) if d is None else d
    e = (4 if d >= 8 and period is None else 0) if e is None else e
    if not 0 <= e <= d < len(x):
        raise ValueError(f"d = {d}, e = {e} are out of range. Choose 0 <= e <= d <= {len(x) - 1}.")
    if period is not None and not (e == 0 and 0 < period < np.inf):
        raise ValueError(f"period = {period} must be positive, and e = {e} must then be 0.")

    order = np.argsort(x)
    x, columns, flat = x[order], y[order].reshape(len(x), -1), t.ravel()
    if period is not None and np.isfinite(x).all():
        x, columns = _one_turn(x, columns, period)
        flat = np.where(np.abs(flat - x[0]) > period, np.fmod(flat, period), flat)  # exactly
        flat = flat - period * np.floor((flat - x[0]) / period)
        flat = np.where(flat >= x[0] + period, x[0], flat)
    if not (np.isfinite(x).all() and np.isfinite(y).all()) or len(np.unique(x)) < len(x):
        raise ValueError("x must be distinct, and x and y finite. Remove the samples that are not.")

    def between(t: np.ndarray, y: np.ndarray) -> np.ndarray:
        with np.errstate(under="ignore"):
            if period is None:
                return _blend(t, x, y, d, e, bool(balanced))
            return _periodic(t, x, y, d, period, bool(balanced))

    if automatic and len(x) > 1:
        edges = x if period is None else np.r_[x, x[0] + period]
        with np.errstate(all="ignore"):
            rows = between(edges[:-1] + np.diff(edges) / 2, np.eye(len(x)))
            constant = np.abs(rows).sum(axis=1).max()
        if not constant <= 1e3:
            raise ValueError(
                "On these nodes x the default is not the paper's weights, and the reference does "
                "not choose. Pass d, e and balanced, as in **Interpolator(x, y).chosen."
            )
    following = np.minimum(np.searchsorted(x, flat), len(x) - 1)
    out, off_nodes = columns[following], x[following] != flat
    out[off_nodes] = between(flat[off_nodes], columns)
    return out.reshape(t.shape + y.shape[1:])
