"""Calls with the answers that they must give: from `jaxfh.reference`, or known in closed form.

Float32 inputs are rounded first, and their answers are then found in float64.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

import jaxfh
from jaxfh import reference

METHODS = "rational", "local", "adaptive", "monotone", "linear"


class Answer(NamedTuple):
    """A result, and the limits of its error over its largest entry."""

    label: str
    value: ndarray
    in_float64: float = 1e-11
    in_float32: float = 1e-4


class Outcome(NamedTuple):
    name: str
    error: float
    limit: float

    @property
    def verdict(self) -> str:
        return "ok" if self.error <= self.limit else "WRONG"  # as a NaN is


class Check(NamedTuple):
    """A function that gives a result for each of its `answers`."""

    name: str
    function: Callable[..., list[Array]]
    arguments: list[ndarray]
    answers: list[Answer]

    def outcomes(self, results: list[Array]) -> Iterator[Outcome]:
        dtype = self.arguments[0].dtype
        for result, answer in zip(results, self.answers, strict=True):
            error = np.inf
            if result.dtype == dtype and result.shape == np.shape(answer.value):
                error = np.abs(np.asarray(result) - answer.value).max() / np.abs(answer.value).max()
            limit = answer.in_float64 if dtype == np.float64 else answer.in_float32
            yield Outcome(f"{self.name}, {dtype}: {answer.label}", error, limit)


def _table(dtype: type, count: int = 60, queries: int = 5000) -> list[ndarray]:
    """Queries, of which some are nodes and some lie beyond the ends; nodes; and rising values."""
    random = np.random.default_rng(count)
    x = np.linspace(0, 1, count) ** 1.1
    t = np.r_[x[1:-1:7], random.uniform(-0.01, 1.01, queries)]
    return [a.astype(dtype) for a in (t, x, np.exp(x) + 0.1 * np.sin(5 * x))]


def _wide(arrays: list[ndarray]) -> list[ndarray]:
    return [a.astype(float) for a in arrays]


def _curve(dtype: type, method: str | None) -> Check:
    """On traced nodes, with a smooth channel and one of noise.

    Gradients of the smooth one are taken along smooth directions, beside central differences.
    """
    t, x, y = _table(dtype)
    noise = np.random.default_rng(0).normal(size=len(x)).astype(dtype)
    arguments = [t, x, np.stack([y, noise], 1)]
    t, x, y, noise = _wide([t, x, y, noise])
    exact = partial(reference.interp, **jaxfh.Interpolator(x, y, method=method).chosen)
    weights = np.where(np.isin(t, x), 0, 2 + np.sin(9 * t))  # a line has kinks at the nodes
    directions = np.cos(np.outer(np.arange(4), x))
    steps = 1e-7 * directions

    def function(t: Array, x: Array, y: Array) -> list[Array]:
        out, pull_back = jax.vjp(partial(jaxfh.interp, t, method=method), x, y)
        in_x, in_y = pull_back(np.outer(weights, [1, 0]).astype(dtype))
        return [*out.T, *((directions.astype(dtype) * a).sum(1) for a in (in_x, in_y[:, 0]))]

    in_x = [weights @ (exact(t, x + h, y) - exact(t, x - h, y)) / 2e-7 for h in steps]
    in_y = [weights @ (exact(t, x, y + h) - exact(t, x, y - h)) / 2e-7 for h in steps]
    answers = [
        Answer("values", exact(t, x, y)),
        Answer("values of noise", exact(t, x, noise)),
        Answer("gradient in x", np.array(in_x), 1e-5, 1e-3),
        Answer("gradient in y", np.array(in_y), 1e-7, 1e-3),
    ]
    return Check(f"{method or 'default'} curve", function, arguments, answers)


def _batch(dtype: type) -> Check:
    """Half of the members have random nodes, and so get the local curve."""
    random = np.random.default_rng(0)
    x = np.tile(np.linspace(0, 1, 40), (32, 1))
    x[::2, 1:-1] = np.sort(random.random((16, 38)))
    arguments = [a.astype(dtype) for a in (random.random((32, 100)), x, np.sin(3 * x))]
    exact = [
        reference.interp(t, x, y, **jaxfh.Interpolator(x, y).chosen)
        for t, x, y in zip(*_wide(arguments), strict=True)
    ]
    return Check(
        "own nodes",
        lambda *a: [jax.vmap(jaxfh.interp)(*a)],
        arguments,
        [Answer("values", np.stack(exact))],
    )


def _channels(dtype: type) -> Check:
    t, x, _ = _table(dtype)
    random = np.random.default_rng(0)
    arguments = [t, random.normal(size=(len(x), 24)).astype(dtype)]
    weights = random.normal(size=(len(t), 24)).astype(dtype)
    basis = reference.interp(*_wide([t, x]), np.eye(len(x)), **jaxfh.Interpolator(x, x).chosen)

    def function(t: Array, y: Array) -> list[Array]:
        out, pull_back = jax.vjp(partial(jaxfh.interp, t, x), y)
        return [out, *pull_back(weights)]

    answers = [Answer("values", basis @ arguments[1]), Answer("gradient in y", basis.T @ weights)]
    return Check("24 channels", function, arguments, answers)


def _uses_of_a_table(dtype: type) -> Check:
    t, x, _ = _table(dtype)
    t = t.clip(0, 1)

    def function(t: Array, y: Array) -> list[Array]:
        table = jaxfh.Interpolator(x, y).tabulate()
        return [table(t), table(t, 1), table.integrate(0, t), table.inverse(jnp.exp(t * 0.99))]

    exact = np.exp(t.astype(float))
    answers = [
        Answer("values", exact),
        Answer("slopes", exact, 1e-9, 1e-2),
        Answer("integrals", exact - 1),
        Answer("inverse", t.astype(float) * 0.99),
    ]
    return Check("Table", function, [t, np.exp(x.astype(float)).astype(dtype)], answers)


def _grid(dtype: type, method: str, tabulated: bool = False) -> Check:
    """A product of cubics, which all methods but the linear one reproduce."""
    degree = 1 if method == "linear" else 3
    axes = [np.linspace(0, 1, count).astype(dtype) for count in (17, 20, 23)]
    points = np.random.default_rng(0).random((5000, 3)).astype(dtype)

    def product(a: ndarray, b: ndarray, c: ndarray, shift: float = 1) -> ndarray:
        return ((shift + a) * (2 + b) * (3 - c)) ** degree

    on_nodes = partial(product, *np.ix_(*_wide(axes)))
    at_points = partial(product, *points.astype(float).T)
    direction = on_nodes(2).astype(dtype)

    def function(points: Array, values: Array) -> list[Array]:
        def at(values: Array) -> Array:
            g = jaxfh.GridInterpolator(axes, values, method=method)
            return (g.tabulate() if tabulated else g)(points)

        out, pull_back = jax.vjp(at, values)
        (gradient,) = pull_back(jnp.ones_like(out))
        return [out, (gradient * direction).sum()]

    answers = [Answer("values", at_points(), 1e-11, 1e-3), Answer("gradient", at_points(2).sum())]
    name = f"{method} {'GridTable' if tabulated else 'grid'}"
    return Check(name, function, [points, on_nodes().astype(dtype)], answers)


def _noisy(dtype: type, signal: Callable[[ndarray], ndarray], sigma: float) -> list[ndarray]:
    random = np.random.default_rng(0)
    t = np.sort(random.random(400))
    return [a.astype(dtype) for a in (t, signal(t) + sigma * random.normal(size=len(t)))]


def _fit(dtype: type) -> Check:
    arguments = _noisy(dtype, np.exp, 0.1)
    t, observed = _wide(arguments)
    x = np.linspace(0, 1, 17).astype(dtype)
    y, *_ = np.linalg.lstsq(reference.interp(t, x.astype(float), np.eye(len(x))), observed)
    return Check("fit", lambda *a: [jaxfh.fit(x, *a).y], arguments, [Answer("values", y)])


def _stiffest_smooth(dtype: type) -> Check:
    """This is a straight line only if the device's SVD finds the null space of the penalty."""
    arguments = _noisy(dtype, np.exp, 0.1)
    t, observed = _wide(arguments)
    line = np.polyval(np.polyfit(t, observed, 1), t)

    def function(t: Array, observed: Array) -> list[Array]:
        return [jaxfh.smooth(t, observed, sigma=0.1, degrees_of_freedom=2).curve(t)]

    return Check("smooth", function, arguments, [Answer("a line", line, 1e-3, 1e-3)])


def _smooth(dtype: type) -> Check:
    """The limits are those of statistics: about three standard errors."""
    arguments = _noisy(dtype, lambda t: np.sin(6 * t), 0.01)

    def function(t: Array, observed: Array) -> list[Array]:
        c = jaxfh.smooth(t, observed)
        return [c.curve(t), c.sigma]

    answers = [
        Answer("a sine", np.sin(6 * arguments[0].astype(float)), 1e-2, 1e-2),
        Answer("its noise", np.array(0.01), 0.1, 0.1),
    ]
    return Check("smooth", function, arguments, answers)


def _calibrate(dtype: type) -> Check:
    t, observed = _noisy(dtype, lambda t: np.exp(-np.sin(2 * t) / 2), 1e-4)
    x = np.linspace(0, 1, 17).astype(dtype)
    start = jaxfh.Interpolator(x, 0 * x, method="local")

    def function(observed: Array) -> list[Array]:
        c = jaxfh.calibrate(lambda rate: jnp.exp(-rate.integrate(0, t)), start, observed)
        return [c.curve(x[2:-2])]

    rate = Answer("a rate", np.cos(2 * x[2:-2].astype(float)), 2e-3, 2e-3)
    return Check("calibrate", function, [observed], [rate])


def every(dtype: type) -> Iterator[Check]:
    """All checks in one precision."""
    yield from (_curve(dtype, method) for method in (None, *METHODS))
    yield from (check(dtype) for check in (_batch, _channels, _uses_of_a_table))
    yield from (_grid(dtype, method) for method in METHODS)
    yield from (_grid(dtype, method, tabulated=True) for method in ("rational", "adaptive"))
    yield from (check(dtype) for check in (_fit, _stiffest_smooth, _smooth, _calibrate))
