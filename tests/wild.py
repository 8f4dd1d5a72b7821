"""Tables with everything that real ones have."""

import numpy as np


def nodes(rng, count, repeats=True):
    """Even stretches, gaps, clusters, and repeats anywhere, at the ends too."""
    gaps = np.where(rng.random(count) < rng.random(), 1, rng.lognormal(0, rng.uniform(0, 2), count))
    if repeats:
        gaps[rng.random(count) < rng.choice([0, 0.05, 0.3])] = 0
        gaps[: rng.choice([0, 0, 3])] = 0
        gaps[count - rng.choice([0, 0, 1, 4]) :] = 0
    return np.cumsum(gaps) - rng.choice([0, gaps.sum(), 7.5])


def values(rng, count):
    """Noise, stairs, a floor, or values over many decades."""
    noise = rng.normal(size=count)
    choices = noise, np.cumsum(noise > 0.5) * 1.0, np.maximum(noise, 0), np.exp(6 * noise)
    return choices[rng.integers(4)]


def queries(rng, x, count):
    """Within every kind of interval, on the nodes, and beyond the ends."""
    k, fraction = rng.integers(len(x), size=count), rng.random(count) * (rng.random(count) < 0.8)
    t = x[k] + fraction * (x[np.minimum(k + 1, len(x) - 1)] - x[k])
    return np.r_[x[0] - 0.3, x[0], t[4:], x[-1], x[-1] + 0.3]
