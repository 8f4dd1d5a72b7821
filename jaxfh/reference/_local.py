"""The piecewise methods, one node and one interval at a time.

The `samples` have the axes (nodes, values and any slopes, channels).
"""

import math

import numpy as np
from numpy import ndarray
from numpy.polynomial import Polynomial


def _kept(differences: ndarray, gains: ndarray, level: ndarray) -> ndarray:
    """The part of each step (steps, channels) that the adaptive method keeps."""
    count = len(gains)
    eps = np.finfo(float).eps
    total = np.abs(differences).sum(0)
    unit = np.where(total + level > 0, 16 * total + level, 1)
    above = np.maximum((differences / unit) ** 2 - (8 * eps) ** 2, 0)
    size = dict(enumerate(above * np.minimum(gains, 1e4)[:, None] ** 3, 1))
    weights = {}
    highest = count // 2 * 2
    for j in range(2, count + 1, 2):
        error = size[j] + size.get(j + 1, 0) + size.get(j + 2, 0)
        error += size[j - 1] / 4 if j == count > 4 else 0
        weights[j] = (1.5 ** (2 * j) * error + eps**2 * (300.0**-2 if j == highest else 1)) ** -0.5
    shares = [sum(weights[i] for i in weights if i >= min(j, highest)) for j in range(1, count + 1)]
    z = np.clip((np.array(shares) / shares[0] - 0.05) / 0.75, 0, 1)
    return 3 * z**2 - 2 * z**3


def _difference(u: ndarray, y: ndarray, slopes: ndarray, spans: ndarray) -> tuple[ndarray, float]:
    """The divided difference of y, and that of alternating signs.

    Doubled nodes have a slope and a span.
    """
    signs = np.ones(len(u))
    for j in range(1, len(u)):
        doubled = u[j:] == u[:-j]
        widths = np.where(doubled, spans[:-j], u[j:] - u[:-j])
        y = np.where(doubled[:, None], slopes[:-j], np.diff(y, axis=0) / widths[:, None])
        signs = (signs[1:] + signs[:-1]) / widths
    return y[0], signs[0]


def _taylor(x: ndarray, samples: ndarray, k: int, d: int, method: str) -> ndarray:
    """The coefficients of (t − x_k)^1, 2 and 3 at a node of a run, for each channel."""
    n = len(x) - 1
    gaps = np.diff(x)
    copies = samples.shape[1]
    beside = [gaps[i - 1 : i + 1] for i in (k - 1, k, k + 1) if 0 < i < n]
    parabola = 1 + max((pair.max() / pair.min() for pair in beside), default=1) / 2
    unit = x[min(k + 1, n)] - x[max(k - 1, 0)]
    u = (x - x[k]) / unit
    share = 1.0
    hopeless = False
    steps = []
    middles = u[max(k - 1, 0) : k + 2] / 2
    previous = u[k : k + 1]
    spans = (np.r_[0, gaps] + np.r_[gaps, 0]) / unit / 2
    listed = np.arange(n + 1).repeat(copies)
    for j in range(1, min(d + 1, len(listed))):
        first = min(max(k * copies - j // 2, 0), len(listed) - 1 - j)
        own = listed[first : first + j + 1]
        rises = samples[own, 0] - samples[k, 0]
        slopes = samples[own, -1] * unit
        difference, size = _difference(u[own], rises, slopes, spans[own])
        both = size * np.abs(np.prod(middles[:, None] - previous, axis=1))
        limit = max(8, (16 if j <= 4 else 2) * parabola)
        limit = (4 if j <= 8 else 0.45) * parabola * min(parabola, 32) if copies > 1 else limit
        excess = (j > 2) * both.max() / limit
        z = np.clip((excess - 1) / 0.4, 0, 1)
        share *= 1 - 3 * z**2 + 2 * z**3
        powers = np.r_[Polynomial.fromroots(previous).coef, 0, 0][1:4]
        steps.append((share * size * powers, difference / size, np.inf if hopeless else both.sum()))
        previous = u[own]
        hopeless = hopeless or bool(excess > 1e6)
    terms, differences, gains = map(np.array, zip(*steps, strict=True))
    if method == "adaptive" and len(steps) > 3:
        differences = differences * _kept(differences, gains, np.abs(samples[k, 0]))
    return terms.T @ differences / unit ** np.arange(1, 4)[:, None]


def _bezier_steps(c: ndarray, h: float) -> ndarray:
    """The first three steps between Bézier points, from a node over a signed distance h."""
    points = [
        sum(math.comb(i, p) / math.comb(7, p) * c[p - 1] * h**p for p in range(1, i + 1))
        for i in range(4)
    ]
    return np.diff(points)


def _limited(x: ndarray, y: ndarray, own: ndarray) -> ndarray:
    """The coefficients (nodes, 3) of one channel, moved towards a safe straight line."""
    n = len(x) - 1
    secants = np.diff(y) / np.diff(x)
    safe = np.zeros_like(own)
    excess = own.copy()
    theta = np.ones(n + 1)
    for k in range(n + 1):
        a = secants[max(k - 1, 0)]
        b = secants[min(k, n - 1)]
        if np.sign(a) * np.sign(b) > 0:
            safe[k, 0] = np.sign(a) * min(2 / abs(1 / a + 1 / b), 7 / 6 * min(abs(a), abs(b)))
    room = np.ones(n + 2)
    for k in np.flatnonzero(secants).tolist():
        taken = 3 / 7 * (safe[k, 0] + safe[k + 1, 0]) / secants[k]
        room[k + 1] = 13 / 14 / max(taken, 13 / 14)
    safe[:, 0] *= np.minimum(room[:-1], room[1:])
    excess[:, 0] = np.where(own[:, 0] * np.sign(safe[:, 0]) > 0, own[:, 0], 0) - safe[:, 0]
    peaks = 1 + np.flatnonzero(np.sign(secants[:-1]) * np.sign(secants[1:]) < 0)
    for k in peaks.tolist():
        bend = own[k, 1] if np.sign(own[k, 1]) == np.sign(secants[k]) else 0
        limits = sorted(10 / 3 * bend / (x[k] - x[other]) for other in (k - 1, k + 1))
        excess[k, 1:] = bend, np.clip(own[k, 2], *limits)

    def forwards(c: ndarray, k: int, other: int) -> ndarray:
        """The steps from node k, counted as positive towards the other node's value."""
        return _bezier_steps(c[k], x[other] - x[k]) * np.sign(y[other] - y[k])

    for k, other in ((k + i, k + 1 - i) for k in range(n) for i in (0, 1)):
        theta[k] *= y[k] != y[other]
        for has, adds in zip(forwards(safe, k, other), forwards(excess, k, other), strict=True):
            if has + adds < 0 and k not in peaks:
                theta[k] = min(theta[k], has / -adds)
        added = forwards(excess, k, other).sum()
        if added > abs(y[other] - y[k]):
            theta[k] = min(theta[k], abs(y[other] - y[k]) / added)
    factors = np.ones(n + 2)
    for k in range(n):
        pairs = (k, k + 1), (k + 1, k)
        spare = abs(y[k + 1] - y[k]) - sum(forwards(safe, *pair).sum() for pair in pairs)
        wanted = sum(theta[pair[0]] * max(forwards(excess, *pair).sum(), 0) for pair in pairs)
        if wanted > max(spare, 0):
            factors[k + 1] = max(spare, 0) / wanted
    return safe + (theta * np.minimum(factors[:-1], factors[1:]))[:, None] * excess


def _run(t: ndarray, x: ndarray, samples: ndarray, d: int, method: str) -> list[ndarray]:
    """The values at t on nodes without a repeat, and the slopes at the two ends."""
    y = samples[:, 0]
    if method == "linear":
        ends = (np.diff(y, axis=0) / np.diff(x)[:, None])[[0, -1]]
        return [np.stack([np.interp(t, x, column) for column in y.T], 1), *ends]
    c = np.array([_taylor(x, samples, k, d, method) for k in range(len(x))])
    for channel in range(y.shape[1]) if method == "monotone" else ():
        c[..., channel] = _limited(x, y[:, channel], c[..., channel])
    # Hermite's conditions on a polynomial of degree 7 in [−1, 1]: three derivatives at each end.
    conditions = [
        [math.comb(power, nu) * end ** (power - nu) for power in range(8)]
        for end in (-1.0, 1.0)
        for nu in range(4)
    ]
    out = np.zeros((len(t), y.shape[1]), y.dtype)
    piece = np.searchsorted(x, t, "right") - 1
    for k in np.unique(piece):
        half = (x[k + 1] - x[k]) / 2
        scale = half ** np.arange(1, 4)[:, None]
        data = np.vstack([0 * y[k], c[k] * scale, y[k + 1] - y[k], c[k + 1] * scale])
        powers = np.vander((t[piece == k] - x[k]) / half - 1, 8, increasing=True)
        out[piece == k] = y[k] + powers @ np.linalg.solve(conditions, data)
    return [out, c[0, 0], c[-1, 0]]


def on_line(t: ndarray, x: ndarray, samples: ndarray, d: int, method: str) -> ndarray:
    """The curve through sorted nodes, which follows its tangents beyond them."""
    y = samples[:, 0]
    out = np.full((len(t), samples.shape[2]), np.nan)
    slopes = []
    for run in np.split(np.arange(len(x)), np.flatnonzero(np.diff(x) == 0) + 1):
        if len(run) > 1:
            own = (t >= x[run[0]]) & (t < x[run[-1]])
            out[own], *ends = _run(t[own], x[run], samples[run], d, method)
            slopes += ends
    slopes = slopes or [samples[-1, -1] * (samples.shape[1] - 1)]  # all nodes are the same
    for end, beyond in (0, t < x[0]), (-1, t >= x[-1]):
        out[beyond] = y[end] + (t[beyond, None] - x[end]) * slopes[end]
    return out


def on_circle(
    t: ndarray, x: ndarray, samples: ndarray, d: int, method: str, period: float
) -> ndarray:
    """The middle of data that are written out for many turns."""
    turns = range(-(d + 2) // len(x) - 1, (d + 2) // len(x) + 3)
    closes = x >= x[0] + period
    nodes = np.concatenate([np.where(closes, x[0], x) + (i + closes) * period for i in turns])
    return on_line(t, nodes, np.tile(samples, (len(turns), 1, 1)), d, method)
