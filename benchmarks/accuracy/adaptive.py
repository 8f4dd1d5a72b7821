"""The adaptive method's largest error over a cubic spline's, on the tables that tuned its rule.

python -m benchmarks.accuracy.adaptive
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator
from scipy.interpolate import CubicSpline

import jaxfh

Function = Callable[[ndarray], ndarray]
COUNT = 48  # of nodes, before any are left out

NODES: dict[str, Callable[[Generator, ndarray], ndarray]] = {
    "even": lambda rng, k: k,
    "jittered": lambda rng, k: k + rng.uniform(-0.3, 0.3, len(k)),
    "graded": lambda rng, k: rng.uniform(1.02, 1.12) ** k,
    "two spacings": lambda rng, k: np.maximum(k, rng.integers(2, 6) * (k - rng.integers(8, 20))),
    "a gap": lambda rng, k: k + rng.integers(2, 20) * (k > rng.integers(5, len(k) - 5)),
    "missing rows": lambda rng, k: np.cumsum(rng.geometric(0.7, len(k))) * 1.0,
}


def waves(rng: Generator, most: float, decay: float = 0.0) -> Function:
    """A sum of sines with up to `most` cycles in [0, 1], whose amplitudes fall as a power."""
    cycles, phase = np.geomspace(0.3, most, 40), rng.uniform(0, 2 * np.pi, 40)
    amplitude = rng.normal(size=40) * cycles**-decay
    return lambda u: np.sin(2 * np.pi * cycles * u[:, None] + phase) @ amplitude / 5


def sample(kind: str, rng: Generator, x: ndarray) -> tuple[ndarray, Function]:
    """Values of some kind at nodes in [0, 1], and the function that they stand for."""
    smooth, place, width = waves(rng, 1.5), rng.random(), rng.uniform(0.02, 0.06)
    truth: Function = {
        "coarse waves": waves(rng, rng.uniform(4, 10)),
        "a narrow peak": lambda u: 1 / (1 + ((u - place) / width) ** 2),
        "a steep rise": lambda u: np.tanh((u - place) / width),
        "a root at an end": lambda u: np.abs(u - round(place)) ** (10 * width + 0.1),
        "a kink": lambda u: smooth(u) + 3 * np.abs(u - place),
        "a floor": lambda u: np.maximum(smooth(u), np.quantile(smooth(x), 0.8 * place)),
        "a step": lambda u: smooth(u) + (u > place),
        "terrain": waves(rng, 200, rng.uniform(0.5, 2.5)),
    }.get(kind, smooth)
    y = truth(x)
    if kind == "noise":
        y = y + 10 ** rng.uniform(-4, 0) * rng.normal(size=len(x))
    elif kind == "an outlier":
        y[rng.integers(len(x))] += 10 ** rng.uniform(-2, 0)
    return y.round(rng.integers(2, 5)) if kind == "rounding" else y, truth


KINDS = (
    *("smooth", "coarse waves", "a narrow peak", "a steep rise", "a root at an end", "a kink"),
    *("a floor", "a step", "terrain", "rounding", "noise", "an outlier"),
)


class Trial(NamedTuple):
    """A table, and the true values at five points in each of its intervals."""

    x: ndarray
    y: ndarray
    t: ndarray
    truth: ndarray

    def error(self, curve: Function) -> float:
        return float(np.abs(curve(self.t) - self.truth).max())


def trials(kind: str, nodes: str, count: int, seed: int) -> Iterator[Trial]:
    rng = np.random.default_rng([seed, KINDS.index(kind), list(NODES).index(nodes)])
    for _ in range(count):
        x = NODES[nodes](rng, np.arange(COUNT, dtype=float))
        x = (x - x[0]) / np.ptp(x)
        t = (x[:-1, None] + np.diff(x)[:, None] * np.linspace(0.1, 0.9, 5)).ravel()
        y, truth = sample(kind, rng, x)
        yield Trial(x, y, t, truth(t))


def over_the_spline(trial: Trial, method: str) -> float:
    ours = trial.error(lambda t: jaxfh.interp(t, trial.x, trial.y, method=method))
    return ours / trial.error(CubicSpline(trial.x, trial.y))


def main() -> None:
    for method in "adaptive", "local":
        print(f"{method}: the median of 100 tables, and the fifth worst")
        print(f"{'':18}" + "".join(f"{nodes:>18}" for nodes in NODES))
        everything = []
        for kind in KINDS:
            cells = [[over_the_spline(a, method) for a in trials(kind, k, 100, 1)] for k in NODES]
            texts = (f"{np.median(c):.2g}, {np.sort(c)[-5]:.2g}" for c in cells)
            print(f"{kind:18}" + "".join(f"{text:>18}" for text in texts))
            everything += cells
        shares = (f"{np.mean(np.array(everything) > k):.1%} over {k}" for k in (1.2, 2))
        print(f"Of all: {', '.join(shares)}; at worst {np.max(everything):.2g}.\n")


if __name__ == "__main__":
    main()
