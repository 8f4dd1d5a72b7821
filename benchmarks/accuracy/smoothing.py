"""The error of `smooth` over that of R's mgcv, and how often its band holds the truth.

python -m benchmarks.accuracy.smoothing [even | surfaces | options | awkward | unseen ...]

The ratios need `Rscript` with mgcv on the path, as from conda-forge's r-mgcv.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from numpy import ndarray

import jaxfh
from benchmarks.accuracy.awkward_designs import AWKWARD, UNSEEN, Problem

DRAWS = 8
NOISES = (0.003, 0.03, 0.3)
CURVES: dict[str, Callable[[ndarray], ndarray]] = {
    "a line": lambda t: t,
    "a parabola": lambda t: (t - 0.4) ** 2,
    "an exponential": lambda t: np.exp(4 * t),
    "a wave": lambda t: np.sin(7 * t),
    "a fast cycle": lambda t: np.sin(50 * t),
    "a chirp": lambda t: np.sin(25 * t**2),
    "a peak": lambda t: 1 / (1 + (12 * t - 5) ** 2),
    "a sigmoid": lambda t: np.tanh(12 * t - 6),
    "a root": lambda t: np.sqrt(t + 0.01),
    "a kink": lambda t: np.abs(t - 0.37),
}
PLATEAUS = {"a ramp": lambda t: np.clip(3 * t - 1, 0, 1)}
SHAPES = dict.fromkeys(["a line", "a sigmoid", "a ramp"], ("increasing",))
SHAPES |= dict.fromkeys(["a parabola", "a kink"], ("convex",))
SHAPES |= {"an exponential": ("increasing", "convex"), "a root": ("increasing", "concave")}
SURFACES: dict[str, Callable[[ndarray, ndarray], ndarray]] = {
    "a saddle": lambda a, b: a * b + a * a,
    "waves": lambda a, b: np.sin(6 * a) * np.cos(4 * b),
    "waves along one axis": lambda a, b: np.sin(14 * a) + b,
    "a hill": lambda a, b: np.exp(-20 * (a - 0.4) ** 2 - 12 * (b - 0.6) ** 2),
    "a ridge": lambda a, b: np.tanh(8 * (a - b)),
}
SCRIPT = """
suppressMessages(library(mgcv))
columns <- c("draw", "a", "b", "y")
rows <- read.table(commandArgs(TRUE)[1], col.names = columns)
queries <- read.table(commandArgs(TRUE)[2], col.names = columns[1:3])
for (d in split(rows, rows$draw)) {
  k <- min(40, length(unique(d$a)))
  fit <- gam(y ~ %s, data = d, method = "REML")
  cat(predict(fit, queries[queries$draw == d$draw[1], ]), "\\n")
}
"""


def by_mgcv(ts: ndarray, observed: ndarray, queries: ndarray) -> ndarray:
    """Its values at the queries for each draw, or NaN without R. Coordinates come first."""
    if not shutil.which("Rscript"):
        return np.full_like(queries[0], np.nan)

    def save(path: Path, *columns: ndarray) -> Path:
        draws = np.indices(columns[0].shape)[0]
        np.savetxt(path, np.reshape([draws, *columns], (1 + len(columns), -1)).T)
        return path

    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "fit.R")
        script.write_text(SCRIPT % ("s(a, k = k)" if len(ts) == 1 else "te(a, b, k = 14)"))
        rows = save(Path(folder, "rows"), ts[0], ts[-1], observed)
        places = save(Path(folder, "queries"), queries[0], queries[-1])
        text = subprocess.check_output(["Rscript", script, rows, places], text=True)
    return np.loadtxt(text.splitlines(), ndmin=2)


@jax.jit
def ours(ts: ndarray, observed: ndarray) -> tuple[jax.Array, ...]:
    def one(ts: ndarray, observed: ndarray) -> tuple[jax.Array, ...]:
        c = jaxfh.smooth(t := ts[0] if len(ts) == 1 else tuple(ts), observed)
        return c.curve(t), c.standard_error(t), c.sigma

    return jax.vmap(one, (1, 0))(ts, observed)


def survey(functions: dict[str, Callable], ndim: int, rows: int, draws: int) -> None:
    print(f"{'noise over the spread of y':28}" + "".join(f"{noise:>8}" for noise in NOISES))
    rng = np.random.default_rng(0)
    ratios, covered, levels = [], [], []
    for name, f in functions.items():
        truth = f(*(ts := rng.random((ndim, len(NOISES) * draws, rows))))
        sigma = np.repeat(NOISES, draws) * truth.std()
        observed = truth + sigma[:, None] * rng.normal(size=truth.shape)
        found, errors, noise = ours(ts, observed)
        misses = np.array([found, by_mgcv(ts, observed, ts)]) - truth
        ratios.append(np.divide(*np.sqrt((misses**2).reshape(2, len(NOISES), -1).mean(2))))
        covered.append(np.mean(np.abs(misses[0]) < 1.96 * errors))
        levels.append(np.mean(noise / sigma))
        cells = "".join(f"{ratio:8.2f}" for ratio in ratios[-1])
        print(f"{name:28}{cells}   band {covered[-1]:.0%}, sigma {levels[-1]:.2f}", flush=True)
    mean = np.exp(np.log(ratios).mean())
    print(f"Geometric mean {mean:.2f}, worst {np.max(ratios):.2f}; bands {np.mean(covered):.0%}.\n")


def error(t: ndarray, truth: ndarray, observed: ndarray, **options: object) -> float:
    """The RMS error of `smooth`, over a column of observations for each draw."""
    return np.sqrt(np.mean((jaxfh.smooth(t, observed, **options).curve(t) - truth[:, None]) ** 2))


def outliers_and_shapes() -> None:
    rng = np.random.default_rng(0)
    t, noise = rng.random(300), rng.normal(size=(300, 2 * DRAWS))
    gross = rng.choice([0, -1, 1], noise.shape, p=[0.95, 0.025, 0.025])
    gross = gross * rng.uniform(10, 100, noise.shape)
    print(f"{'noise of 10 %':28}outliers, robust, over none; a true shape over none")
    for name, f in (CURVES | PLATEAUS).items():
        truth = f(t)
        clean, wild = (truth[:, None] + 0.1 * truth.std() * a for a in (noise, noise + gross))
        free = error(t, truth, clean)
        found = [error(t, truth, wild, robust=True)]
        found += [error(t, truth, clean, shape=shape) for shape in SHAPES.get(name, ())]
        print(f"{name:28}" + "".join(f"{a / free:8.2f}" for a in found), flush=True)


def judged(problem: Problem) -> tuple[float, float, float, float, float]:
    """The error over mgcv's on the whole range and at the rows, and three coverages.

    Those are of the whole range, of all rows, and of the worst fifth of the rows.
    """
    rng = np.random.default_rng(1)
    ts = np.sort([problem.design(rng) for _ in range(problem.draws)])
    observed = np.array([problem.observe(problem.truth(t), t, rng) for t in ts])
    grid = np.linspace(ts[:, 0], ts[:, -1], 200, axis=1)
    queries = np.hstack([grid, ts])
    truth = problem.truth(queries)

    fits = [jaxfh.smooth(t, y) for t, y in zip(ts, observed, strict=True)]
    values = np.array([c.curve(q) for c, q in zip(fits, queries, strict=True)])
    errors = np.array([c.standard_error(q) for c, q in zip(fits, queries, strict=True)])
    misses = np.array([values, by_mgcv(ts[None], observed, queries[None])]) - truth
    covered = np.abs(misses[0]) < 1.96 * errors

    on_grid, at_rows = (np.sqrt((a**2).mean((1, 2))) for a in np.split(misses, [200], 2))
    fifths = [a.mean() for a in np.array_split(covered[:, 200:], 5, 1)]
    ratios = on_grid[0] / on_grid[1], at_rows[0] / at_rows[1]
    return *ratios, covered[:, :200].mean(), covered[:, 200:].mean(), min(fifths)


def awkward(problems: dict[str, Problem]) -> None:
    print(f"{'':40}  error over mgcv's    the band covers")
    print(f"{'':40}   range    rows   range    rows  worst fifth")
    results = []
    for name, problem in problems.items():
        results.append(judged(problem))
        print(f"{name:40}" + "".join(f"{a:8.2f}" for a in results[-1]), flush=True)
    ratios, *_, fifths = columns = np.transpose(results)
    print(f"Geometric mean {np.exp(np.log(ratios).mean()):.2f}, worst {ratios.max():.2f}; ", end="")
    print(
        f"bands {columns[2].mean():.0%}, at worst {columns[2].min():.0%} and {fifths.min():.0%}.\n"
    )


SECTIONS: dict[str, Callable[[], None]] = {
    "even": lambda: survey(CURVES, 1, 300, DRAWS),
    "surfaces": lambda: survey(SURFACES, 2, 1500, 1),
    "options": outliers_and_shapes,
    "awkward": lambda: awkward(AWKWARD),
    "unseen": lambda: awkward(UNSEEN),
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
