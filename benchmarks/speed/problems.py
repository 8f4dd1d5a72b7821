"""The tables that the benchmarks share."""

import numpy as np

RANDOM = np.random.default_rng(0)


def problem(n: int, m: int, channels: int = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Random queries, equispaced nodes and smooth values."""
    x = np.linspace(0, 1, n + 1)
    y = np.sin(x[:, None] * (5 + np.arange(channels)))
    return RANDOM.random(m), x, y[:, 0] if channels == 1 else y


def jittered(n: int) -> np.ndarray:
    """Nodes on [0, 1] whose gaps vary at random by ±30 %, so that they drift off any grid."""
    x = np.cumsum(RANDOM.uniform(0.7, 1.3, n + 1))
    return (x - x[0]) / np.ptp(x)


def graded(tables: int, count: int) -> np.ndarray:
    """Rows of nodes on [0, 1], whose spacing grows by a factor between 3 and 1000."""
    x = np.expm1(np.linspace(0, 1, count) * RANDOM.uniform(1, 7, (tables, 1)))
    return x / x[:, -1:]
