"""The default curve beside a cubic spline, on many kinds of nodes. It prints a Markdown table."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

import jaxfh

RANDOM = np.random.default_rng(0)
COUNT = 50
TABLES = 200
U = np.linspace(0, 1, COUNT)


def with_gap(rows: int) -> np.ndarray:
    start = RANDOM.integers(2, COUNT - 2)
    return np.delete(np.arange(COUNT + rows), range(start, start + rows))


NODES: dict[str, Callable[[], np.ndarray]] = {
    "even": lambda: U,
    "jittered by 0.3 spacings": lambda: U + RANDOM.uniform(-0.3, 0.3, COUNT) * U[1],
    "Chebyshev": lambda: -np.cos(np.pi * U),
    "graded up to fourfold": lambda: np.expm1(U * RANDOM.uniform(0.3, 1.4)),
    "over three decades": lambda: 1000**U,
    "a gap of 3 rows": lambda: with_gap(3),
    "a gap of 20 rows": lambda: with_gap(20),
    "a sixth of the rows missing": lambda: np.sort(RANDOM.choice(60, COUNT, replace=False)),
    "random": lambda: np.sort(RANDOM.random(COUNT)),
}


def trial(x: np.ndarray) -> tuple[bool, float, float, float]:
    """Whether the curve is local; and over the spline's, its Λ and two errors."""
    x = (x - x[0]) / np.ptp(x)
    t = (x[:-1, None] + np.diff(x)[:, None] * np.linspace(0.025, 0.975, 20)).ravel()
    r = jaxfh.Interpolator(x, np.eye(COUNT))
    ours = np.asarray(r(t))
    theirs = CubicSpline(x, np.eye(COUNT))(t)

    rate = RANDOM.uniform(4, 8)
    phase = RANDOM.uniform(0, 2 * np.pi)
    y = np.sin(rate * x + phase)
    truth = np.sin(rate * t + phase)

    def error(values: np.ndarray) -> float:
        return np.abs(ours @ values - truth).max() / np.abs(theirs @ values - truth).max()

    lebesgue = np.abs(ours).sum(1).max() / np.abs(theirs).sum(1).max()
    return r.chosen["method"] == "local", lebesgue, error(y.round(3)), error(y)


def main() -> None:
    print("| nodes | local | Λ at worst | error, rounded to 3 decimals | error, exact |")
    print("|---|---|---|---|---|")
    for name, draw in NODES.items():
        local, lebesgue, rounded, exact = np.transpose([trial(draw()) for _ in range(TABLES)])
        errors = f"{np.median(rounded):.1f} | {np.median(exact):.0e}".replace("e-0", "e-")
        print(f"| {name} | {100 * local.mean():.0f} % | {lebesgue.max():.1f} | {errors} |")


if __name__ == "__main__":
    main()
