"""Draw docs/bands.png: two calibrations with their 95 % bands. It needs Matplotlib."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxfh


def main(output: Path) -> None:
    rng, fine = np.random.default_rng(0), np.linspace(0, 6, 300)
    t = np.r_[rng.uniform(0, 3, 70), rng.uniform(4, 6, 40)]
    observed = np.sin(t) + 0.1 * rng.normal(size=t.size)
    wild = observed + rng.choice([0, -1.5, 1.5], t.size, p=[0.94, 0.03, 0.03])
    start = jaxfh.Interpolator(np.linspace(0, 6, 20), np.zeros(20), method="local")
    panels = {
        "smooth: a series with outliers and a gap": (jaxfh.smooth(t, wild, robust=True), np.sin),
        "calibrate: a rate, from its noisy integral": (
            jaxfh.calibrate(lambda rate: rate.integrate(0, t), start, observed),
            np.cos,
        ),
    }
    figure, both = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
    both[0].plot(t, wild, "k.", markersize=3)
    for ax, (title, (c, truth)) in zip(both, panels.items(), strict=True):
        middle, band = c.curve(fine), 1.96 * c.standard_error(fine)
        ax.fill_between(fine, middle - band, middle + band, alpha=0.3, label="95 % band")
        ax.plot(fine, middle, label="estimate")
        ax.plot(fine, truth(fine), "k--", linewidth=1, label="truth")
        ax.set(title=title, xlabel="t")
    both[1].legend()
    figure.savefig(output, dpi=100)


if __name__ == "__main__":
    main(Path(__file__).parents[1] / "docs" / "bands.png")
