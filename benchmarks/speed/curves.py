"""Many queries of one curve or table, beside SciPy, interpax and a plain JAX matrix version."""

from functools import partial

import interpax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import FloaterHormannInterpolator

import jaxfh
from benchmarks.speed.compiling import squared_gradient
from benchmarks.speed.problems import RANDOM, jittered, problem
from benchmarks.speed.timing import best, compiled, ms, ratio, row, seconds


def matrix_version(t: jax.Array, x: jax.Array, xi: jax.Array, y: jax.Array) -> jax.Array:
    """Classic Floater–Hormann as one would first write it, with no care for the nodes."""
    terms = xi / (t[:, None] - x)
    return ((terms @ y).T / terms.sum(1)).T


def values() -> None:
    row(
        "values: n, m, channels",
        "first call",
        "jaxfh",
        "SciPy",
        "ours/its",
        "JAX matrix",
        "ours/its",
    )
    sizes = [(64, 2**20, 1), (1024, 2**17, 1), (64, 2**20, 3), (1024, 2**17, 3)]
    for n, m, channels in [*sizes, (256, 2**15, 256), (64, 100, 1)]:
        t, x, y = problem(n, m, channels)
        ours = partial(jaxfh.Interpolator(x, y), jnp.asarray(t))
        first = seconds(ours)
        arguments = map(jnp.asarray, (t, x, jaxfh.weights(x, d=8, e=0).xi, y))
        plain = partial(jax.jit(matrix_version), *arguments)
        a, b, c = best(ours, partial(FloaterHormannInterpolator(x, y, d=8), t), plain)
        row(f"{n}, {m}, {channels}", ms(first), ms(a), ms(b), ratio(a, b), ms(c), ratio(a, c))


def gradients() -> None:
    def loss(t: jax.Array, x: jax.Array, y: jax.Array, observed: jax.Array) -> jax.Array:
        return ((jaxfh.interp(t, x, y) - observed) ** 2).sum()

    def plain_loss(y: jax.Array, observed: jax.Array, *fixed: jax.Array) -> jax.Array:
        return ((matrix_version(*fixed, y) - observed) ** 2).sum()

    row("value_and_grad: n, m", "compile", "jaxfh", "passes", "B/(m+n)", "JAX matrix", "ours/its")
    for n, m in (64, 2**18), (1024, 2**16):
        t, x, y = map(jnp.asarray, problem(n, m))
        xi, observed = jaxfh.weights(x, d=8, e=0).xi, jnp.cos(t)
        cases = {
            name: compiled(jax.value_and_grad(loss, argument), t, x, y, observed)
            for name, argument in (("y", 2), ("t", 0), ("x", 1), ("x and y", (1, 2)))
        }
        rival, _, _ = compiled(jax.value_and_grad(plain_loss), y, observed, t, x, xi)
        calls = [call for call, _, _ in cases.values()]
        forward, plain, *times = best(partial(jaxfh.Interpolator(x, y), t), rival, *calls)
        row(f"{n}, {m}, forward", "", ms(forward))
        for (name, (_, took, memory)), time in zip(cases.items(), times, strict=True):
            cells = [ms(took), ms(time), f"{time / forward:.1f}", f"{memory / (m + n):.0f}"]
            versus = [ms(plain), ratio(time, plain)] if name == "y" else []
            row(f"{n}, {m}, in {name}", *cells, *versus)


def tables() -> None:
    row(
        "tables: n, for 2^20 queries",
        "first build",
        "jaxfh",
        "interpax",
        "ours/its",
        "SciPy",
        "ours/its",
    )
    for n, even in (64, True), (1024, True), (100_000, True), (1024, False), (10_000, False):
        t, x, _ = problem(n, 2**20)
        x = x if even else jittered(n)
        y, queries = np.sin(5 * x), jnp.asarray(t)
        r = jaxfh.Interpolator(x, y, method="rational")
        build = seconds(lambda r=r: (r.tabulate(),))
        spline = interpax.Interpolator1D(jnp.asarray(x), jnp.asarray(y), method="cubic2")
        rival = partial(jax.jit(lambda spline, t: spline(t)), spline, queries)
        a, b = best(partial(r.tabulate(), queries), rival)
        cells = [ms(build), ms(a), ms(b), ratio(a, b)]
        if (n, even) == (1024, True):  # an eighth at a time, or its matrix takes 8 GB
            eighth = partial(FloaterHormannInterpolator(x, y, d=8), t[: 2**17])
            c = 8 * best(eighth, rounds=3)[0]
            cells += [ms(c), ratio(a, c)]
        row(f"{n}, {'equispaced' if even else 'irregular'}", *cells)


def table_uses() -> None:
    def loss(y: jax.Array, t: jax.Array) -> jax.Array:
        return (r.with_values(y).tabulate()(t) ** 2).sum()

    row("table uses: n = 1024, m = 2^20", "compile", "jaxfh", "passes", "memory")
    t, x, _ = map(jnp.asarray, problem(1024, 2**20))
    r = jaxfh.Interpolator(x, jnp.exp(x))
    table = r.tabulate()
    cases = {
        "forward": compiled(lambda table, t: table(t), table, t),
        "gradient in t": compiled(squared_gradient(lambda table, t: table(t), 1), table, t),
        "gradient in y, with the build": compiled(jax.grad(loss), r.y, t),
        "inverse": compiled(lambda table, v: table.inverse(v), table, jnp.exp(t)),
    }
    times = best(*(call for call, _, _ in cases.values()))
    for (name, (_, took, memory)), time in zip(cases.items(), times, strict=True):
        row(name, ms(took), ms(time), f"{time / times[0]:.1f}", f"{memory / 1e6:.0f} MB")


def periodic() -> None:
    row("periodic: 64 nodes, m = 2^20", "jaxfh", "interpax", "ours/its")
    x = jnp.arange(64) * (2 * np.pi / 64)
    t, y = jnp.asarray(RANDOM.uniform(-20, 20, 2**20)), jnp.exp(jnp.sin(x))
    r = jaxfh.Interpolator(x, y, period=2 * np.pi)
    spline = interpax.Interpolator1D(x, y, method="cubic2", period=2 * np.pi)
    rival = partial(jax.jit(lambda spline, t: spline(t)), spline, t)
    *ours, b = best(partial(r, t), partial(r.tabulate(), t), rival)
    for name, a in zip(("Interpolator", "Table"), ours, strict=True):
        row(name, ms(a), ms(b), ratio(a, b))


def scale() -> None:
    def once(label: str, call: partial) -> None:
        row(label, ms(seconds(lambda: (call(),))))

    row("scale", "first call")
    once("10^7 queries, n = 64", partial(jaxfh.interp, *problem(64, 10**7)))
    once("10^4 queries, n = 10^5", partial(jaxfh.interp, *problem(10**5, 10**4)))
    once("lebesgue_constant, n = 10^5", partial(jaxfh.lebesgue_constant, np.arange(10**5 + 1)))
    _, x, y = problem(10**6, 0)
    once("tabulate, n = 10^6", partial(jaxfh.Interpolator.tabulate, jaxfh.Interpolator(x, y)))
    for n in 100, 10_000:
        once(f"select_degrees, n = {n}", partial(jaxfh.select_degrees, *problem(n, 0)[1:]))
