"""Draw the plot of docs/method.md. Needs matplotlib.

python examples/plot_end_correction.py docs/end-correction.png
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import jaxfh


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output")
    output = parser.parse_args().output

    x, t = np.linspace(-5, 5, 41), np.linspace(-5, 5, 2001)
    y = 1 / (1 + x**2) + 1e-3 * np.random.default_rng(0).normal(size=41)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for e, label in (0, "classic: d = 12, e = 0"), (4, "corrected: d = 12, e = 4"):
        left.plot(t, jaxfh.interp(t, x, y, d=12, e=e), label=label)
        right.semilogy(t, jaxfh.lebesgue_function(t, x, d=12, e=e))
    left.plot(x, y, "k.", markersize=4, label="samples")
    left.set(title="1/(1 + x²) with noise of 0.001", xlabel="x")
    right.set(title="Amplification of noise (Lebesgue function)", xlabel="x")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    main()
