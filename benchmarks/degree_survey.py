"""How close select_degrees comes to the best pair, on tables whose true function is known."""

import itertools

import numpy as np
from jaxfh._cross_validation import PROBES, at_probes

import jaxfh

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


def judge(x: np.ndarray, y: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The choice's true error over the best pair's, and its `error` over its true error."""
    floor, errors = 4 * np.finfo(float).eps * np.abs(y).max(), []
    with np.errstate(all="ignore"):
        for d in range(min(21, len(x))):
            values, _ = at_probes(x, y[:, None], np.arange(len(x) - 1), d)
            errors.append(np.maximum(np.abs(values[..., 0] - truth).max(1), floor))
    choice = jaxfh.select_degrees(x, y)
    error = errors[choice.d][choice.e]
    return error / np.nanmin(np.concatenate(errors)), choice.error / error


def main() -> None:
    print(f"{'nodes':12} tables  within 5x  median  worst   error/true: 5 %  50 %  95 %")
    for kind, place in NODES.items():
        results = []
        for n, f, noise in itertools.product((12, 24, 48, 96), FUNCTIONS, (0, 1e-8, 1e-3)):
            x = place(np.linspace(0, 1, n + 1))
            t = (x[:-1, None] + np.diff(x)[:, None] * PROBES).ravel()
            results.append(judge(x, f(x) + noise * RANDOM.normal(size=n + 1), f(t)))
        ratios, estimates = np.transpose(results)
        spread = "".join(f"{q:6.1f}" for q in np.quantile(estimates, [0.05, 0.5, 0.95]))
        share = f"{len(ratios):7}{np.mean(ratios <= 5):11.0%}"
        print(f"{kind:12}{share}{np.median(ratios):8.1f}{ratios.max():7.0f}{'':12}{spread}")


if __name__ == "__main__":
    main()
