"""Few queries on long tables, and integrals in a loss: jaxfh's time over the spline's."""

from collections.abc import Callable
from functools import partial

import interpax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfh
from benchmarks.speed.compiling import squared_gradient
from benchmarks.speed.in_models import HEADINGS, compare, cubic
from benchmarks.speed.piecewise import table
from benchmarks.speed.problems import RANDOM
from benchmarks.speed.timing import row


def scaled(f: Callable) -> Callable:
    """One table at many factors of its nodes, as a spectrum is at many redshifts."""
    return lambda t, x, y: jax.vmap(lambda s: f(t, s * x, y))(jnp.linspace(1, 2, 200))


def cases(f: Callable) -> dict[str, tuple]:
    """For each row, a function of an interpolation `f`, and its arguments."""
    t, (x, y) = jnp.asarray(np.random.default_rng(1).random(2000)), table(20_000)
    return {
        "200 × 6000 nodes, 300 queries": (scaled(f), t[:300], *table(6000)),
        "2000 queries, 20,000 nodes": (f, t, x, y),
        "  fixed nodes": (lambda t, y: f(t, x, y), t, y),
        "  the gradient in t, x and y": (squared_gradient(f, (0, 1, 2)), t, x, y),
        "  fixed nodes, that in y": (squared_gradient(lambda t, y: f(t, x, y), 1), t, y),
    }


def long_tables() -> None:
    for method in "local", "adaptive", "monotone":
        row(method, *HEADINGS)
        splines = cases(cubic)
        for label, (ours, *arguments) in cases(partial(jaxfh.interp, method=method)).items():
            compare(label, ours, splines[label][0], *arguments)
    straight = partial(jaxfh.interp, method="linear", extrapolate="clamp")
    compare("linear, beside jnp.interp", straight, jnp.interp, RANDOM.random(2000), *table(20_000))


def integrals() -> None:
    def ours(method: str, y: Array, t: Array) -> Array:
        return jaxfh.Interpolator(x, y, method=method).integrate(0, t)

    def spline(y: Array, t: Array) -> Array:
        curve = interpax.CubicSpline(x, y, check=False)
        return jax.vmap(lambda t: curve.integrate(0.0, t))(t)

    row("the Jacobian of 60 integrals", *HEADINGS)
    x, t = np.linspace(0, 30, 25), jnp.linspace(0.5, 30, 60)
    for method in "local", "rational":
        for mode in jax.jacfwd, jax.jacrev:
            pair = mode(partial(ours, method)), mode(spline)
            compare(f"{method}, {mode.__name__}", *pair, jnp.sin(x), t)
