"""Small changes to a call that could cost much: a period, channels, a table's gradients, no jit."""

from collections.abc import Callable
from functools import partial

import interpax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfh
from benchmarks.speed.compiling import squared_gradient
from benchmarks.speed.problems import RANDOM, jittered, problem
from benchmarks.speed.timing import best, ms, ratio, row


def versus(label: str, ours: Callable, peer: Callable) -> None:
    """One row: both times, and the first over the second."""
    a, b = best(ours, peer)
    row(label, ms(a), ms(b), ratio(a, b))


def periods() -> None:
    row("periodic: m = 2^20", "periodic", "on a line", "ours/its")
    t = jnp.asarray(RANDOM.random(2**20))
    for n in 64, 65:
        x = jnp.arange(n) / n
        y, line = jnp.sin(2 * np.pi * x), jnp.linspace(0, 1, n)
        both = jaxfh.Interpolator(x, y, period=1.0), jaxfh.Interpolator(line, y)
        versus(f"{n} nodes", *(partial(r, t) for r in both))
        gradients = [squared_gradient(lambda y, t, r=r: r.with_values(y)(t), 0) for r in both]
        versus("its gradient in y", *(partial(jax.jit(g), y, t) for g in gradients))


def uncovered() -> None:
    row("uncovered: n = 64, m = 2^20", "with them", "without", "ours/its")
    t, x, y = problem(64, 2**20)
    r, inside = jaxfh.Interpolator(x, y), jnp.asarray(t)
    for count in 1, 2**20 // 10, 2**20:
        versus(f"{count} outside", partial(r, inside.at[:count].set(1.01)), partial(r, inside))
    for name, nodes in ("jittered", jittered(64)), ("random", np.r_[0, RANDOM.random(63), 1]):
        uneven = jaxfh.Interpolator(nodes, np.sin(5 * nodes), method="rational")
        versus(f"{name} nodes", partial(uneven, inside), partial(r, inside))


def many_channels() -> None:
    row("channels: n = 64, m = 2^17", "together", "one", "ours/its")
    t, x, y = problem(64, 2**17)
    t = jnp.asarray(t)
    one = partial(jaxfh.Interpolator(x, y), t)
    for count in 2, 3, 4, 5, 8, 16, 32:
        versus(f"{count}", partial(jaxfh.Interpolator(x, problem(64, 0, count)[2]), t), one)


def table_gradients() -> None:
    row("through tabulate: n = 1024", "gradient", "spline's", "ours/its")
    t, even, y = map(jnp.asarray, problem(1024, 2**20))

    def ours(x: Array, y: Array, t: Array) -> Array:
        return jaxfh.Interpolator(x, y, method="rational").tabulate()(t)

    def spline(x: Array, y: Array, t: Array) -> Array:
        return interpax.Interpolator1D(x, y, method="cubic2")(t)

    for name, x in ("exactly even", even), ("jittered", jnp.asarray(jittered(1024))):
        in_y = [jax.jit(squared_gradient(partial(f, x), 0)) for f in (ours, spline)]
        for power in 20, 14:
            versus(f"{name}, m = 2^{power}", *(partial(g, y, t[: 2**power]) for g in in_y))


def eager() -> None:
    row("eager: 42 nodes, one query", "interp", "jnp.interp", "ours/its")
    _, x, y = problem(41, 0)
    for kind, arrays in ("NumPy", (x, y)), ("JAX", (jnp.asarray(x), jnp.asarray(y))):
        peer = partial(jnp.interp, 0.3, *arrays)
        for method in "rational", "local", "monotone":
            versus(f"{kind}, {method}", partial(jaxfh.interp, 0.3, *arrays, method=method), peer)
    many = RANDOM.random(1000)
    for method in "rational", "local", "monotone":
        calls = [partial(f, many, x, y) for f in (partial(jaxfh.interp, method=method), jnp.interp)]
        versus(f"1000 queries, {method}", *calls)
    for method in "rational", "local":
        ours = partial(jaxfh.interp, method=method)
        calls = [lambda f=f: f(0.3, x, y * RANDOM.random()) for f in (ours, jnp.interp)]
        versus(f"new y at each call, {method}", *calls)
