"""The paper's blend in multiple precision, and the node sets that the tests share."""

import mpmath as mp
import numpy as np

mp.mp.dps = 120
EPS = np.finfo(float).eps
STEP = mp.mpf(10) ** -22  # of central differences, which then keep about 40 digits


def nodes(kind, n):
    rng = np.random.default_rng(n)
    return {
        "equispaced": np.linspace(-1, 2, n + 1),
        "jittered": (np.arange(n + 1) + rng.uniform(-0.3, 0.3, n + 1)) / 7,
        "one-missing": np.delete(np.linspace(0, 1, n + 2), n // 3),
        "chebyshev": -np.cos(np.linspace(0, np.pi, n + 1)),
        "logarithmic": np.logspace(0, 3, n + 1),
        "random": np.sort(rng.uniform(0, 1, n + 1)),
    }[kind]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


def hard_queries(x):
    """The ends and inner nodes, one ulp and 1e-9 h beside them, and points between."""
    h = np.diff(x).min()
    picks = x[[0, 1, len(x) // 2, -2, -1]]
    beside = [np.nextafter(picks, np.inf), np.nextafter(picks, -np.inf), picks + 1e-9 * h]
    between = [picks[:-1] + 0.49 * h, picks[1:] - 0.5 * h, picks[:-1] + 0.9 * h]
    return np.clip(np.concatenate([picks, *beside, *between]), x[0], x[-1])


def numbers(array):
    return [mp.mpf(float(value)) for value in array]


def omegas(x):
    return [1 / abs(mp.fprod(a - b for b in x if b != a)) for a in x]


def balance(x, spacing):
    """The factor of a window with these nodes and local spacings, from docs/method.md."""
    norm = mp.fsum(w / mp.sqrt(g) for w, g in zip(omegas(x), spacing, strict=True))
    return 2 ** (len(x) - 1) / mp.factorial(len(x) - 1) / norm


def blend(x, y, d, e, balanced=False):
    """r as a function of one mpf: the blend of the paper, with its φ, χ and ψ."""
    n = len(x) - 1

    def newton(i, j):
        table = list(y[i : j + 1])
        for level in range(1, j - i + 1):
            for k in range(j - i, level - 1, -1):
                table[k] = (table[k] - table[k - 1]) / (x[i + k] - x[i + k - level])
        return table

    pieces = [(0, i, 0, d - i, (-1) ** (d - i)) for i in range(d - e, d)]
    pieces += [(i, i + d, 0, 0, 1) for i in range(n - d + 1)]
    pieces += [(i, n, n, i - n + d, 1) for i in range(n - d + 1, n - d + e + 1)]
    if balanced:
        g = [x[1] - x[0], *((x[j + 1] - x[j - 1]) / 2 for j in range(1, n)), x[n] - x[n - 1]]
        pieces = [
            (i, j, end, p, sign * balance(x[i : j + 1], g[i : j + 1]) * g[end] ** p)
            for i, j, end, p, sign in pieces
        ]
    tables = [newton(i, j) for i, j, *_ in pieces]

    def r(t):
        if t in x:
            return y[x.index(t)]
        numerator = denominator = 0
        for (i, _, end, power, sign), table in zip(pieces, tables, strict=True):
            value, product = 0, 1
            for k, coefficient in enumerate(table):
                value, product = value + coefficient * product, product * (t - x[i + k])
            weight = sign * (-1) ** i / product / (t - x[end]) ** power
            numerator, denominator = numerator + weight * value, denominator + weight
        return numerator / denominator

    return r


def periodic(x, y, d, period, balanced=False):
    """The periodic r of sorted nodes within one turn, as a function of one mpf."""
    count, sizes = len(x), [0] * len(x)

    def node(j):
        return x[j % count] + period * (j // count)

    for i in range(count):
        window = range(i, i + d + 1)
        nodes, g = [node(j) for j in window], [(node(j + 1) - node(j - 1)) / 2 for j in window]
        for j, size in zip(window, omegas(nodes), strict=True):
            sizes[j % count] += size * (balance(nodes, g) if balanced else 1)

    def r(t):
        if t in x:
            return y[x.index(t)]
        kernel = mp.csc if count % 2 else mp.cot
        terms = [(-1) ** j * sizes[j] * kernel(mp.pi * (t - x[j]) / period) for j in range(count)]
        return mp.fdot(terms, y) / mp.fsum(terms)

    return r


def function(x, y, d, e, balanced=False, period=None):
    if period is None:
        return blend(x, y, d, e, balanced)
    return periodic(x, y, d, mp.mpf(period), balanced)


def difference(f, t, nu):
    terms = (
        (-1) ** k * mp.binomial(nu, k) * f(t + (mp.mpf(nu) / 2 - k) * STEP) for k in range(nu + 1)
    )
    return mp.fsum(terms) / STEP**nu


def derivative(t, x, y, d, e, nu=0, **options):
    r = function(numbers(x), numbers(y), d, e, **options)
    return np.array([float(difference(r, s, nu)) for s in numbers(t)])


def derivative_in_nodes(t, x, y, d, e, direction, nu=0, times=1, **options):
    """The derivative of r^(nu)(t) as the nodes move along `direction`."""
    cache = {}

    def moved(s):
        if s not in cache:
            shifted = [a + s * b for a, b in zip(numbers(x), numbers(direction), strict=True)]
            cache[s] = function(shifted, numbers(y), d, e, **options)
        return cache[s]

    return np.array(
        [
            float(difference(lambda s, u=u: difference(moved(s), u, nu), 0, times))
            for u in numbers(t)
        ]
    )


def lebesgue_estimate(x, d, e, **options):
    """Λ from the NumPy reference, sampled at three points in each interval."""
    from jaxfh import reference

    t = x[:-1, None] + np.diff(x)[:, None] * np.array([0.25, 0.5, 0.75])
    return np.abs(reference.interp(t, x, np.eye(len(x)), d=d, e=e, **options)).sum(-1).max()


def tolerance(x, d, e, nu=0, **options):
    """The promised bound, for max|y| = 1."""
    return 20 * EPS * lebesgue_estimate(x, d, e, **options) * (8 / np.diff(x).min()) ** nu
