"""Draw the first plot of docs/choosing.md. Needs matplotlib and SciPy.

python examples/plot_methods.py docs/methods.png
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import CubicSpline

import jaxfh


def truth(t: np.ndarray) -> np.ndarray:
    """A floor, a wave that rises from it, and a step."""
    return np.maximum(np.sin((t - 8) / 9), 0) * (t < 36) + 0.6 * (t > 42.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output")
    output = parser.parse_args().output

    x, t = np.r_[0.0:19, 26:57], np.linspace(0, 56, 2001)
    y = truth(x).round(2)
    curves = {"the default": jaxfh.interp(t, x, y)}
    with warnings.catch_warnings(action="ignore", category=jaxfh.ConditioningWarning):
        methods = "rational", "adaptive", "local", "monotone"
        curves |= {f'method="{m}"': jaxfh.interp(t, x, y, method=m) for m in methods}
    curves["cubic spline"] = CubicSpline(x, y)(t)
    figure, panels = plt.subplots(1, 6, figsize=(13, 2.2), sharey=True, layout="constrained")
    for i, (panel, (name, curve)) in enumerate(zip(panels, curves.items(), strict=True)):
        panel.plot(t, curve, color=f"C{i}")
        panel.plot(x, y, "k.", markersize=4)
        panel.set(title=name, ylim=(-0.35, 1.35))
    figure.savefig(output, dpi=100)


if __name__ == "__main__":
    main()
