"""The paper's interpolant, as a blend of local polynomials."""

import math

import numpy as np
from numpy import ndarray


def _lagrange(distances: ndarray, x: ndarray, y: ndarray) -> ndarray:
    """The polynomial through the points (x, y), at the t that have these distances t − x."""
    cardinals = []
    for j in range(len(x)):
        others = np.arange(len(x)) != j
        cardinals.append(np.prod(distances[:, others] / (x[j] - x[others]), axis=1))
    return np.stack(cardinals, axis=1) @ y


def _barycentric(x: ndarray) -> ndarray:
    """The logarithms of the sizes of a polynomial's barycentric weights."""
    return -np.log(np.abs(x[:, None] - x + np.eye(len(x)))).sum(axis=1)


def _log_balance(x: ndarray, spacing: ndarray) -> float:
    """The logarithm of the factor that balances the window of nodes x."""
    k = len(x) - 1
    norm = np.logaddexp.reduce(_barycentric(x) - np.log(spacing) / 2)
    return k * np.log(2) - math.lgamma(k + 1) - norm


def _blend(distances: ndarray, x: ndarray, y: ndarray, d: int, e: int, balanced: bool) -> ndarray:
    """Floater and Hormann's blend, with each end node counted e more times.

    It takes a row of distances t − x for each t, which is no node.
    """
    n = len(x) - 1
    windows = [np.clip(np.arange(i, i + d + 1), 0, n) for i in range(-e, n - d + e + 1)]
    # The blending functions ±1/Π(t − x_k), as mantissas and exponents so that none overflows.
    mantissas = []
    exponents = []
    for i, window in enumerate(windows):
        mantissa, exponent = np.frexp(distances[:, window])
        bits = 0.0
        if balanced and n:
            distinct = np.unique(window)
            gap = x[1] - x[0] if i < e else x[n] - x[n - 1]
            size = _log_balance(x[distinct], np.gradient(x)[distinct])
            bits = (size + (d + 1 - len(distinct)) * np.log(gap)) / np.log(2)
        mantissas.append((-1) ** i * 2 ** (bits % 1) / mantissa.prod(axis=1))
        exponents.append(int(bits // 1) - exponent.sum(axis=1))
    blending = np.ldexp(mantissas, exponents - np.max(exponents, axis=0))
    total = np.zeros((len(distances), y.shape[1]), y.dtype)
    for weight, window in zip(blending, windows, strict=True):
        distinct = np.unique(window)
        total += weight[:, None] * _lagrange(distances[:, distinct], x[distinct], y[distinct])
    return total / blending.sum(axis=0)[:, None]


def _periodic(t: ndarray, x: ndarray, y: ndarray, d: int, period: float, balanced: bool) -> ndarray:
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
    below = (-1) ** wrapped * np.sin(angle) if count % 2 else np.tan(angle)
    least = np.abs(below).min(axis=1, keepdims=True)  # a common factor, against overflow
    kernel = np.divide(least, below, out=np.ones_like(below), where=below != 0)
    terms = (-1) ** np.arange(count) * np.exp(sizes - sizes.max()) * kernel
    return terms @ y / terms.sum(axis=1)[:, None]


def end_slope(end: int, x: ndarray, y: ndarray, d: int, e: int, balanced: bool) -> ndarray:
    """r′ at the first node (0) or the last (−1), as a difference quotient.

    With that value taken out of y nothing cancels, so the step can be far below rounding.
    """
    if len(x) == 1:
        return 0 * y[0]
    step = (x[1 if end == 0 else -2] - x[end]) * 2.0**-70
    size = np.abs(y).max(axis=0) + np.finfo(float).tiny
    with np.errstate(under="ignore"):
        rise = _blend((x[end] - x[None]) + step, x, (y - y[end]) / size, d, e, balanced)[0]
    return rise / step * size


def interp(
    t: ndarray,
    x: ndarray,
    y: ndarray,
    d: int,
    e: int,
    balanced: bool,
    period: float | None,
    limit: float | None,
) -> ndarray:
    """The rational function on sorted nodes, whose Lebesgue constant may have a `limit`."""

    def between(t: ndarray, y: ndarray) -> ndarray:
        with np.errstate(under="ignore"):
            if period is None:
                return _blend(t[:, None] - x, x, y, d, e, balanced)
            return _periodic(t, x, y, d, period, balanced)

    if limit is not None and len(x) > 1:
        edges = x if period is None else np.r_[x, x[0] + period]
        fractions = np.full(len(edges) - 1, 0.5)
        if period is None:  # in the outermost intervals, the peak lies nearer to the end
            fractions[[0, -1]] = 0.3, 0.7
        with np.errstate(all="ignore"):
            rows = between(edges[:-1] + np.diff(edges) * fractions, np.eye(len(x)))
            constant = np.abs(rows).sum(axis=1).max()
        if not constant <= limit:
            raise ValueError(
                "On these nodes x the default is not the paper's weights, and the reference does "
                "not choose. Pass the options of **Interpolator(x, y).chosen."
            )
    following = np.minimum(np.searchsorted(x, t), len(x) - 1)
    out = y[following]
    off_nodes = x[following] != t
    out[off_nodes] = between(t[off_nodes], y)
    return out
