"""The problems of `smoothing.py` with few rows, uneven rows, gaps and awkward noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator
from scipy.signal import lfilter

Design = Callable[[Generator], ndarray]
Observe = Callable[[ndarray, ndarray, Generator], ndarray]  # from the truth at some ascending t


class Problem(NamedTuple):
    """Where the rows are, what they should show, and what they do."""

    design: Design
    truth: Callable[[ndarray], ndarray]
    observe: Observe
    draws: int = 24


def fixed(t: ndarray | list[float]) -> Design:
    return lambda _: np.asarray(t, float)


def even(rows: int) -> Design:
    return fixed(np.linspace(0, 1, rows))


def scattered(rows: int, *gaps: tuple[float, float]) -> Design:
    """On [0, 1], outside some gaps."""

    def design(rng: Generator) -> ndarray:
        t = rng.random(20 * rows)
        for start, end in gaps:
            t = t[(t < start) | (t > end)]
        return t[:rows]

    return design


def normal(size: float | Callable[[ndarray], ndarray], correlation: float = 0) -> Observe:
    """Errors of this size at each t, which follow an autoregression from row to row."""

    def observe(truth: ndarray, t: ndarray, rng: Generator) -> ndarray:
        fresh = np.sqrt(1 - correlation**2) * rng.normal(size=len(t) + 200)
        errors = lfilter([1], [1, -correlation], fresh)[200:]
        return truth + (size(t) if callable(size) else size) * errors

    return observe


def counts(truth: ndarray, _: ndarray, rng: Generator) -> ndarray:
    return rng.poisson(truth).astype(float)


def wave(frequency: float) -> Callable[[ndarray], ndarray]:
    return lambda t: np.sin(frequency * t)


def saturation(t: ndarray) -> ndarray:
    return t / (1 + t)


def absorption(t: ndarray) -> ndarray:
    return 10 * (np.exp(-0.1 * t) - np.exp(-1.5 * t))


def peak(t: ndarray) -> ndarray:
    return np.exp(-(((t - 0.5) / 0.12) ** 2))


def yields(t: ndarray) -> ndarray:
    return 4 - 3 * np.exp(-t / 2) + t * np.exp(-t / 2)


FEW = 100  # draws of a problem with few rows
MATURITIES = [1 / 12, 2 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30]
HOURS = [0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]

# The method's constants were chosen on these.
AWKWARD = {
    "8 even rows of a sine": Problem(even(8), wave(6), normal(0.1), FEW),
    "the same with little noise": Problem(even(8), wave(6), normal(0.01), FEW),
    "8 even rows of a line": Problem(even(8), lambda t: t, normal(0.1), FEW),
    "10 scattered rows of a sine": Problem(scattered(10), wave(6), normal(0.1), FEW),
    "12 even rows of a peak": Problem(even(12), peak, normal(0.05), FEW),
    "16 scattered rows of a growth": Problem(
        scattered(16), lambda t: np.exp(3 * t), normal(0.5), FEW
    ),
    "16 even rows of a noisy sine": Problem(even(16), wave(6), normal(0.4), FEW),
    "11 samples after a dose": Problem(fixed(HOURS), absorption, normal(0.3), FEW),
    "12 doses over four decades": Problem(
        fixed(np.logspace(-2, 2, 12)), saturation, normal(0.02), FEW
    ),
    "60 doses over four decades": Problem(fixed(np.logspace(-2, 2, 60)), saturation, normal(0.02)),
    "a line over three decades": Problem(
        fixed(np.logspace(-3, 0, 16)), lambda t: t, normal(0.03), FEW
    ),
    "15 rows that crowd to the right": Problem(
        fixed(1 - np.logspace(-3, 0, 15)), lambda t: np.sqrt(1.01 - t), normal(0.02), FEW
    ),
    "lognormal t, a logarithm": Problem(
        lambda rng: rng.lognormal(0, 1.2, 300), np.log1p, normal(0.1)
    ),
    "exponential t, a sine": Problem(lambda rng: rng.exponential(1, 300), wave(2), normal(0.1)),
    "a gap of a fifth in 3 waves": Problem(scattered(300, (0.4, 0.6)), wave(19), normal(0.1)),
    "a gap of a third in 8 waves": Problem(scattered(300, (0.3, 0.63)), wave(50), normal(0.1)),
    "a gap in a chirp": Problem(
        scattered(300, (0.6, 0.8)), lambda t: np.sin(25 * t**2), normal(0.03)
    ),
    "a gap beside a kink": Problem(
        scattered(300, (0.4, 0.7)), lambda t: abs(t - 0.37), normal(0.003)
    ),
    "counts of a peak": Problem(even(300), lambda t: 0.2 + 30 * peak(t), counts),
    "counts of a decay": Problem(even(60), lambda t: 200 * np.exp(-6 * t), counts),
    "noise that grows tenfold": Problem(scattered(300), wave(7), normal(lambda t: 0.03 * 10**t)),
    "noise that steps up fivefold": Problem(
        scattered(300), wave(7), normal(lambda t: 0.05 + 0.2 * (t > 0.7))
    ),
    "the same on 60 rows": Problem(
        scattered(60), wave(7), normal(lambda t: 0.05 + 0.2 * (t > 0.7)), 60
    ),
    "a correlation of 0.8": Problem(even(300), wave(7), normal(0.2, 0.8), 40),
    "a correlation of 0.5": Problem(scattered(300), wave(7), normal(0.2, 0.5), 40),
    "a correlation of 0.7 on 120 rows": Problem(even(120), wave(7), normal(0.2, 0.7), 60),
    "both kinds of noise": Problem(even(300), wave(7), normal(lambda t: 0.05 + 0.3 * t, 0.7), 40),
}

# None of them was chosen on these.
UNSEEN = {
    "9 rows of a sigmoid": Problem(even(9), lambda t: np.tanh(6 * t - 3), normal(0.08), FEW),
    "7 doses, three times each": Problem(
        fixed(np.repeat(3.0 ** np.arange(-3, 4), 3)), saturation, normal(0.04), FEW
    ),
    "13 maturities of a yield curve": Problem(fixed(MATURITIES), yields, normal(0.03), FEW),
    "10 dilutions of a decay": Problem(
        fixed(2.0 ** np.arange(-5, 5)), lambda t: np.exp(-t), normal(0.03), FEW
    ),
    "14 rows that crowd to both ends": Problem(
        fixed(np.cos(np.pi * np.arange(14) / 13)), wave(3), normal(0.07), FEW
    ),
    "16 lognormal t, a root": Problem(
        lambda rng: rng.lognormal(0, 1, 16), np.sqrt, normal(0.05), FEW
    ),
    "25 scattered rows of a peak": Problem(scattered(25), peak, normal(0.1), FEW),
    "Pareto t, a saturation": Problem(lambda rng: rng.pareto(1.5, 300), saturation, normal(0.05)),
    "two clusters of a parabola": Problem(
        scattered(120, (0.2, 0.8)), lambda t: 4 * (t - 0.4) ** 2, normal(0.05), 60
    ),
    "three gaps in 6 waves": Problem(
        scattered(300, (0.1, 0.2), (0.45, 0.6), (0.8, 0.87)), wave(38), normal(0.1)
    ),
    "counts of a rare event": Problem(even(300), lambda t: 0.6 + 0.5 * np.sin(9 * t), counts),
    "noise in proportion to a growth": Problem(
        scattered(120), lambda t: np.exp(4 * t), normal(lambda t: 0.1 * np.exp(4 * t)), 60
    ),
    "a burst of noise": Problem(even(300), wave(12), normal(lambda t: 0.05 + 0.4 * peak(t))),
    "a correlation of 0.9 about a line": Problem(even(300), lambda t: 3 * t, normal(0.2, 0.9), 40),
    "a correlation of 0.6 about 5 waves": Problem(even(300), wave(31), normal(0.15, 0.6), 40),
    "a correlation of -0.5": Problem(even(120), wave(7), normal(0.2, -0.5), 40),
}
