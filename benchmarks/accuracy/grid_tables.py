"""How far the table of a rational grid is from that grid, for each `oversample`."""

import numpy as np

import jaxfh
from benchmarks.speed.problems import RANDOM
from benchmarks.speed.timing import row


def main() -> None:
    row("grid tables: distance from g", "oversample 1", "2", "4")
    x = np.arange(41.0)
    for ndim in 2, 3:
        phase = 2 * np.pi * sum(np.ix_(*[x] * ndim))
        cases = {
            "30 nodes a wavelength": np.sin(phase / 30),
            "10 nodes a wavelength": np.sin(phase / 10),
            "white noise": RANDOM.uniform(-1, 1, phase.shape),
        }
        # It starts from zeros, since noise would give a warning.
        g = jaxfh.GridInterpolator([x] * ndim, 0 * phase, method="rational")
        g = g.with_values(np.stack(list(cases.values()), -1))
        distances = np.transpose([g.tabulate(k).deviation() for k in (1, 2, 4)])
        for name, own in zip(cases, distances, strict=True):
            row(f"{ndim}-D, {name}", *(f"{d:.0e}" for d in own))


if __name__ == "__main__":
    main()
