"""The methods beside the spline, and how close select_degrees comes to the best pair."""

import itertools
import warnings
from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

import jaxfh
from jaxfh._rational.validation import PROBES, at_probes

RANDOM = np.random.default_rng(1)
NODES = {
    "equispaced": lambda u: u,
    "jittered": lambda u: u + RANDOM.uniform(-0.3, 0.3, len(u)) * u[1],
    "Chebyshev": lambda u: (1 - np.cos(np.pi * u)) / 2,
    "logarithmic": lambda u: (1000**u - 1) / 999,
    "random": lambda u: np.sort(RANDOM.random(len(u))),
}
FUNCTIONS = [
    lambda u: 1 / (1 + (10 * u - 5) ** 2),
    lambda u: 1 / (1 + (10 * u - 3) ** 2),
    lambda u: np.sin(9 * u),
    lambda u: np.exp(3 * u),
    lambda u: np.sqrt(u + 0.05),
    lambda u: np.tanh(20 * (u - 0.4)),
    lambda u: np.abs(u - 0.37),
]


OTHER = np.random.default_rng(2)
FAMILIES = {
    "equispaced": lambda u: u,
    "jittered by 0.3 h": lambda u: u + OTHER.uniform(-0.3, 0.3, len(u)) * u[1],
    "Chebyshev": lambda u: -np.cos(np.pi * u),
    "squares": lambda u: u**2,
    "three decades": lambda u: 1000**u,
    "six decades": lambda u: 1e6**u,
    "an eightfold jump": lambda u: np.where(u < 0.5, u, 8 * u - 3.5),
    "a gap of a tenth": lambda u: u + (u > 0.45) / 9,
    "uniformly random": lambda u: np.sort(OTHER.random(len(u))),
}
SMOOTH = [
    lambda u: np.sin(6 * u),
    lambda u: np.exp(3 * u),
    lambda u: np.sqrt(u + 0.05),
    lambda u: 1 / (1 + (4 * u - 1) ** 2),
    lambda u: np.tanh(3 * (u - 0.4)),
]
KINKED = [lambda u, c=c: np.sin(3 * u) + np.abs(u - c) for c in (0.11, 0.37, 0.83)]
# The number of nodes, the functions, their noise, and which error along the curve counts.
COLUMNS = {
    "smooth, 20": (20, SMOOTH, 0, np.max),
    "smooth, 100": (100, SMOOTH, 0, np.max),
    "their median error": (100, SMOOTH, 0, np.median),
    "smooth, 300": (300, SMOOTH, 0, np.max),
    "noise, 100": (100, SMOOTH, 1e-4, np.max),
    "a kink, 100": (100, KINKED, 0, np.max),
    "its median error": (100, KINKED, 0, np.median),
}
RIVALS = {"rational": CubicSpline, "local": CubicSpline, "monotone": PchipInterpolator}


def ratios(place: Callable, count: int, functions: list, noise: float, size: Callable) -> dict:
    """For each method, its error over its rival's on each function."""
    x = place(np.linspace(0, 1, count))
    x = (x - x[0]) / np.ptp(x)
    t = (x[:-1, None] + np.diff(x)[:, None] * np.linspace(0.1, 0.9, 5)).ravel()
    y, truth = (np.stack([f(s) for f in functions], 1) for s in (x, t))
    y += noise * OTHER.normal(size=y.shape)
    return {
        method: size(np.abs(jaxfh.interp(t, x, y, method=method) - truth), 0)
        / size(np.abs(rival(x, y)(t) - truth), 0)
        for method, rival in RIVALS.items()
    }


def beside_the_spline() -> None:
    with warnings.catch_warnings(action="ignore", category=jaxfh.ConditioningWarning):
        found = {k: [ratios(place, *c) for c in COLUMNS.values()] for k, place in FAMILIES.items()}
    for method, rival in RIVALS.items():
        print(f"{method}: its error over that of {rival.__name__}, the median and worst function")
        print(f"{'nodes':20}" + "".join(f"{name:>20}" for name in COLUMNS))
        for kind, cells in found.items():
            texts = (f"{np.median(c[method]):.1g}, {c[method].max():.1g}" for c in cells)
            print(f"{kind:20}" + "".join(f"{text:>20}" for text in texts))


def judge(x: np.ndarray, y: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The choice's true error over the best pair's, and its `error` over its true error."""
    floor, errors = 4 * np.finfo(float).eps * np.abs(y).max(), []
    with np.errstate(all="ignore"):
        for d in range(min(21, len(x))):
            values, _ = at_probes(x, y[:, None], np.arange(len(x) - 1), d, False)
            errors.append(np.maximum(np.abs(values[..., 0] - truth).max(1), floor))
    choice = jaxfh.select_degrees(x, y)
    error = errors[choice.d][choice.e]
    return error / np.nanmin(np.concatenate(errors)), choice.error / error


def selection() -> None:
    print(f"{'nodes':12} tables  within 5x  median  worst   error/true: 5 %  50 %  95 %")
    for kind, place in NODES.items():
        results = []
        for n, f, noise in itertools.product((12, 24, 48, 96), FUNCTIONS, (0, 1e-8, 1e-3)):
            x = place(np.linspace(0, 1, n + 1))
            t = (x[:-1, None] + np.diff(x)[:, None] * PROBES).ravel()
            results.append(judge(x, f(x) + noise * RANDOM.normal(size=n + 1), f(t)))
        found, estimates = np.transpose(results)
        spread = "".join(f"{q:6.1f}" for q in np.quantile(estimates, [0.05, 0.5, 0.95]))
        share = f"{len(found):7}{np.mean(found <= 5):11.0%}"
        print(f"{kind:12}{share}{np.median(found):8.1f}{found.max():7.0f}{'':12}{spread}")


if __name__ == "__main__":
    beside_the_spline()
    print()
    selection()
