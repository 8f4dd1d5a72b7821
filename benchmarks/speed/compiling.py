"""The time to trace and compile one call, beside interpax's cubic spline."""

from collections.abc import Callable

import interpax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfh
from benchmarks.speed.in_models import HEADINGS, compare, cubic
from benchmarks.speed.problems import RANDOM, graded
from benchmarks.speed.timing import row


def squared_gradient(f: Callable, argnums: int | tuple[int, ...]) -> Callable:
    """The gradient of the sum of the squared results."""
    return jax.grad(lambda *arguments: (f(*arguments) ** 2).sum(), argnums)


def cases() -> dict[str, tuple]:
    """For each row: our function, the spline's, and their arguments."""
    t, x = jnp.asarray(RANDOM.random(1000)), jnp.expm1(4 * jnp.linspace(0, 1, 100)) / np.expm1(4)
    y, own = jnp.exp(x), jnp.asarray(graded(1000, 100))
    both = jaxfh.interp, cubic
    fixed = [lambda t, y, f=f: f(t, x, y) for f in both]

    def our_object(t: Array, r: jaxfh.Interpolator) -> jaxfh.Interpolator:
        return squared_gradient(lambda r: r(t), 0)(r)

    def its_object(t: Array, r: jaxfh.Interpolator) -> tuple[Array, Array]:
        return squared_gradient(cubic, (1, 2))(t, r.x, r.y)

    def our_integral(t: Array, x: Array, y: Array) -> Array:
        return jaxfh.Interpolator(x, y).integrate(t[0], t[1])

    def its_integral(t: Array, x: Array, y: Array) -> Array:
        return interpax.CubicSpline(x, y, check=False).integrate(t[0], t[1])

    def our_inverse(v: Array, x: Array, y: Array) -> Array:
        return jaxfh.Interpolator(x, y).inverse(v)

    return {
        "fixed nodes": (*fixed, t, y),
        "its gradient in y": (*(squared_gradient(f, 1) for f in fixed), t, y),
        "traced nodes": (*both, t, x, y),
        "its gradient in x and y": (*(squared_gradient(f, (1, 2)) for f in both), t, x, y),
        "the gradient of an object": (our_object, its_object, t, jaxfh.Interpolator(x, y)),
        "1000 tables with their own nodes": (
            *(jax.vmap(f, (None, 0, 0)) for f in both),
            t,
            own,
            jnp.exp(own),
        ),
        "integrate, traced nodes": (our_integral, its_integral, t, x, y),
        "inverse, traced nodes": (our_inverse, lambda v, x, y: cubic(v, y, x), jnp.exp(t), x, y),
    }


def compiling() -> None:
    row("compiling: 100 nodes, m = 1000", *HEADINGS)
    for label, case in cases().items():
        compare(label, *case)
