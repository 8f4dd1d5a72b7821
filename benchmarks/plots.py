"""Draw the manual's two plots: each method's error beside a spline, and its time.

python -m benchmarks.plots errors docs/errors.png
python -m benchmarks.plots times docs/times.png
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import interpax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

import jaxfh
from benchmarks.accuracy.adaptive import KINDS, NODES, Trial, trials
from benchmarks.speed.in_models import cubic
from benchmarks.speed.problems import problem
from benchmarks.speed.timing import best, compiled

METHODS = "default", "rational", "adaptive", "local", "monotone", "linear"
COLOURS = {method: f"C{i}" for i, method in enumerate(METHODS)}
DRAWS, SEED = 15, 2  # for each kind of values and of nodes; the seed is not that of the tuning


def by(method: str) -> Callable:
    """`interp` with one of the `METHODS`."""
    return partial(jaxfh.interp, method=None if method == "default" else method)


def over_the_spline(trial: Trial) -> np.ndarray:
    """Each method's largest and median error, over the spline's."""
    curves = [by(method)(trial.t, trial.x, trial.y) for method in METHODS]
    misses = np.abs(np.array([*curves, CubicSpline(trial.x, trial.y)(trial.t)]) - trial.truth)
    both = np.maximum([misses.max(1), np.median(misses, 1)], np.finfo(float).eps)
    return both[:, :-1] / both[:, -1:]


def errors() -> Figure:
    figure, panels = plt.subplots(1, 2, figsize=(10, 7), sharey=True, layout="constrained")
    for row, kind in enumerate(KINDS):
        with warnings.catch_warnings(action="ignore", category=jaxfh.ConditioningWarning):
            found = [over_the_spline(a) for x in NODES for a in trials(kind, x, DRAWS, SEED)]
        spreads = np.percentile(found, [10, 50, 90], 0).swapaxes(0, 1)
        for panel, spread in zip(panels, spreads, strict=True):
            for i, (method, (low, middle, high)) in enumerate(zip(METHODS, spread.T, strict=True)):
                place, colour = row + (i - 2.5) / 8, COLOURS[method]
                panel.plot([low, high], [place, place], color=colour)
                panel.plot(middle, place, "Pos^Dv"[i], color=colour, markersize=4, label=method)
            panel.axhspan(row - 0.5, row + 0.5, color="k", alpha=0.05 * (row % 2), linewidth=0)
    for panel, name in zip(panels, ("largest", "median"), strict=True):
        panel.axvline(1, color="k", linewidth=1)
        panel.set(xscale="log", xlabel=f"{name} error over the spline's; left of 1 is better")
    panels[0].set(yticks=range(len(KINDS)), yticklabels=KINDS, ylim=(len(KINDS) - 0.5, -0.5))
    handles = panels[0].get_legend_handles_labels()[0][: len(METHODS)]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(METHODS), frameon=False)
    return figure


def on_a_kept_curve(m: int) -> dict[str, Callable]:
    t, x, y = map(jnp.asarray, problem(256, m))
    r = jaxfh.Interpolator(x, y)
    curves = {
        "default": r,
        "default, tabulated": r.tabulate(),
        "local": jaxfh.Interpolator(x, y, method="local"),
        "cubic spline": interpax.Interpolator1D(x, y, method="cubic2"),
    }
    return {name: compiled(lambda t, f=f: f(t), t)[0] for name, f in curves.items()}


def on_a_traced_table(n: int) -> dict[str, Callable]:
    functions = {method: by(method) for method in METHODS}
    arrays = [*map(jnp.asarray, problem(n, 1000))]
    return {k: compiled(f, *arrays)[0] for k, f in (functions | {"cubic spline": cubic}).items()}


def times() -> Figure:
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    work = (
        ("a curve on 257 nodes that is built once", "queries", on_a_kept_curve, 2, 21),
        ("1000 queries, with traced x and y", "nodes", on_a_traced_table, 5, 18),
    )
    for panel, (title, unit, calls, low, high) in zip(panels, work, strict=True):
        sizes, found = 2 ** np.arange(low, high, 3), []
        for size in sizes:
            found.append(best(*(rivals := calls(int(size))).values(), turn=0.05))
        for name, own in zip(rivals, 1e3 * np.transpose(found), strict=True):
            colour = COLOURS.get(name.partition(",")[0], "k")
            panel.loglog(sizes, own, ".--" if "," in name else ".-", color=colour, label=name)
        panel.set(title=title, xlabel=unit, ylabel="ms a call")
        panel.legend(frameon=False)
    return figure


if __name__ == "__main__":
    plots = {"errors": errors, "times": times}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plot", choices=plots)
    parser.add_argument("output")
    given = parser.parse_args()
    plots[given.plot]().savefig(given.output, dpi=100)
