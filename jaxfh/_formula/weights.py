"""The weights ζ, ξ and η of sorted nodes, as in the paper or balanced. See docs/method.md."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxfh._jax.arrays import add, constant, namespace, power_of_two, take


class Paper(NamedTuple):
    """The weights in the paper's form, with the one unit h."""

    x: Any  # (n+1,)
    h: Any
    zeta: Any  # (e, d)
    xi: Any  # (n+1,)
    eta: Any  # (e, d)


class Line(NamedTuple):
    """The same weights, scaled so that any nodes stay within the range of float32.

    ζ goes with the powers of units[0]/(t − x_0), and η with those of units[1]/(t − x_n).
    """

    x: Any
    zeta: Any
    xi: Any
    eta: Any
    units: Any  # (2,): about x_1 − x_0 and x_{n−1} − x_n
    per_unit: Any  # a power of two that brings the distances between nodes near 1
    uneven: Any  # the `unevenness` of x


def unevenness(x: Any) -> Any:
    """The largest distance of a sorted node from its place on an even grid, in spacings."""
    xp, x = namespace(x), constant(x)
    span = x[-1] - x[0]
    places = (x - x[0]) * ((len(x) - 1) / xp.where(span > 0, span, 1))
    return xp.abs(places - xp.arange(len(x), dtype=x.dtype)).max()


def _stretch(d: int) -> float:
    """Units are this many spacings, so that 1/d! fits float32."""
    return 1 if d <= 16 else d / 5


def _column(values: Any, like: Any) -> Any:
    """`values` along the first axis of an array with as many axes as `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _signs(count: int, like: Any) -> Any:
    return _column((1 - 2 * (namespace(like).arange(count) % 2)).astype(like.dtype), like)


def _windows(values: Any, d: int, e: int) -> Any:
    """Entry [a, i] is the a-th value of window i: one from each node, then e from each end."""
    xp, count = namespace(values), len(values)
    padded = xp.concatenate([values, xp.repeat(values[-1:], d, 0)])
    runs = xp.stack([padded[a : a + count] for a in range(d + 1)])
    ends = [xp.repeat(v[: d + 1, None], e, 1) for v in (values, values[::-1])]
    return xp.concatenate([runs, *ends], 1)


def others(nodes: Any, k: Any) -> list[Any]:
    """For each place b in the windows, the mask of the entries [a, i] whose product it enters."""
    a = _column(np.arange(len(nodes), dtype=nodes.dtype), nodes)
    return [(a != b) & (np.maximum(a, b) <= k) for b in range(len(nodes))]


def omega(nodes: Any, k: Any) -> Any:
    """ω[a, i] = Π 1/(x_a − x_b) over the other nodes b ≤ k of window i, and 0 for a > k."""
    xp, product = namespace(nodes), 1
    for b, counts in enumerate(others(nodes, k)):
        product = product * xp.where(counts, nodes - nodes[b], 1)
    used = _column(np.arange(len(nodes), dtype=nodes.dtype), nodes) <= k
    return xp.where(used, 1 / product, 0)


def even_size(k: int, d: int) -> float:
    """Σ_a |ω| of a window of degree k on even nodes."""
    return (2 * _stretch(d)) ** k / math.factorial(k)


def sized(nodes: Any, roots: Any, k: Any, size: Any, balanced: Any, omega: Any = omega) -> Any:
    """The windows' ω times `size`; balanced, also over their norm Σ_a |ω_a|/√g_a.

    `roots` holds 1/√g for the local spacing g. Balancing is not in the paper.
    """
    xp, windows = namespace(nodes), omega(nodes, k)
    if roots is None:
        return windows * size
    norm = add(list(xp.abs(windows) * roots))
    return windows * (size / xp.where(balanced & (k >= 0), norm, 1))


def _end_units(x: Any, d: int) -> Any:
    xp = namespace(x)
    if len(x) == 1:
        return xp.stack([1 + 0 * x[0], -1 + 0 * x[0]])
    return xp.stack([x[1] - x[0], x[-2] - x[-1]]) * _stretch(d)


def mean_unit(x: Any, d: int) -> Any:
    """The paper's h. r does not depend on it, so it is a constant."""
    span = x[-1] - x[0] if len(x) > 1 else 1 + 0 * x[0]
    return constant(span) * (_stretch(d) / max(len(x) - 1, 1))


def _powers(ratio: Any, e: int) -> Any:
    """ratio^p for p = 1 … e, on the first of two new axes."""
    rows = [ratio**p for p in range(e + 1)]
    return namespace(ratio).stack(rows)[1:, None]


def zeta_xi_eta(
    x: Any, d: int, e: int, balanced: Any, degree: Any = None, sized: Any = sized, h: Any = None
) -> tuple[Any, ...]:
    """ζ, ξ, η and the ends' units, as in a `Line`. x may have trailing batch axes.

    `balanced` may be traced, and so may a `degree` between e and d to use in place of d.
    """
    xp, count, h = namespace(x), len(x), mean_unit(x, d) if h is None else h + 0 * x[0]
    degree = xp.asarray(d if degree is None else degree, x.dtype)
    p = np.arange(1, e + 1, dtype=x.dtype)
    # The degree k of each window, or −1 for one that would run past the last node.
    fits = xp.arange(count - 1, -1, -1, dtype=np.int32).astype(x.dtype) >= degree
    k = _column(xp.concatenate([xp.where(fits, degree, -1), degree - p, degree - p]), x)
    nodes, ends = _windows(x, d, e), _end_units(x, d)
    # A power of two scales a window without rounding. Balanced, each may have its own.
    width = xp.abs(nodes[-1] - nodes[0]) * (_stretch(d) / max(d, 1))
    unit = power_of_two(xp.where(balanced & (width > 0), width, h) * 2**0.5)
    sizes = (h / power_of_two(h * 2**0.5)) ** _column(np.arange(d + 1, dtype=x.dtype), x)
    roots, reach = None, xp.stack([h, h])
    if balanced is not False and count > 1:  # each window gets the size it has on even nodes
        roots = _windows(1 / xp.sqrt(xp.gradient(x, axis=0) * (_stretch(d) / h)), d, e)
        even = np.array([even_size(i, d) for i in range(d + 1)], x.dtype)
        sizes = xp.where(balanced, _column(even, x), sizes)
        reach = xp.where(balanced, xp.abs(ends), h)
    size = take(sizes, xp.maximum(k, 0).astype(np.int32).reshape(-1))
    windows = sized(nodes * (1 / unit), roots, k, size, xp.asarray(balanced))

    signed, rest = windows[:, :count] * _signs(count, x), [(0, 0)] * (x.ndim - 1)
    rows = enumerate(xp.unstack(signed))  # node j is the a-th of window j − a
    xi = add([xp.pad(row[: count - a], [(a, 0), *rest]) for a, row in rows])
    units = constant(ends)
    lower, upper = (windows[:d, i : i + e].swapaxes(0, 1) for i in (count, count + e))
    zeta = lower * _powers(-reach[0] / units[0], e)
    sign = 1 - 2 * (((count - 1) % 2 + degree) % 2)
    eta = upper[:, ::-1] * _powers(-reach[1] / units[1], e) * sign
    return zeta, xi, eta, units


def line(x: Any, zeta: Any, xi: Any, eta: Any, units: Any) -> Line:
    """Weights with their scales."""
    xp = namespace(x)
    scale = 1 / power_of_two(xp.abs(xi).max())
    closest, span = (xp.diff(x).min(), x[-1] - x[0]) if len(x) > 1 else (units[0], units[0])
    per_unit = 1 / power_of_two(xp.sqrt(closest) * xp.sqrt(span))
    return Line(x, zeta * scale, xi * scale, eta * scale, units, per_unit, unevenness(x))


def paper(x: Any, d: int, e: int, balanced: Any, degree: Any = None, h: Any = None) -> Paper:
    """The weights in the paper's form. Balanced, h lies between the spacings at the two ends."""
    xp = namespace(x)
    zeta, xi, eta, units = zeta_xi_eta(x, d, e, balanced, degree, h=h)
    if h is None:
        h = xp.where(balanced, xp.sqrt(units[0]) * xp.sqrt(-units[1]), mean_unit(x, d))
    return Paper(x, h, zeta * _powers(units[0] / h, e), xi, eta * _powers(units[1] / h, e))


def from_paper(w: Paper) -> Line:
    """The `Line` of weights in the paper's form."""
    e, d = w.zeta.shape
    units = constant(_end_units(w.x, d))
    zeta, eta = w.zeta * _powers(w.h / units[0], e), w.eta * _powers(w.h / units[1], e)
    return line(w.x, zeta, w.xi, eta, units)
