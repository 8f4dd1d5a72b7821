"""The piecewise methods: jaxfh's time over that of interpax's cubic2."""

from collections.abc import Callable
from functools import partial

import interpax
import jax
import jax.numpy as jnp
from jax import Array

import jaxfh
from benchmarks.speed.compiling import squared_gradient
from benchmarks.speed.in_models import HEADINGS, compare, cubic, walk
from benchmarks.speed.problems import RANDOM, graded
from benchmarks.speed.timing import row

local, adaptive, monotone = (
    partial(jaxfh.interp, method=method) for method in ("local", "adaptive", "monotone")
)


def in_a_loop(f: Callable) -> Callable:
    """`walk`, with a call of f in each step."""
    return lambda x, y: walk(lambda t: f(t, x, y))


def with_changing_values(f: Callable) -> Callable:
    """1000 steps, each of which changes y, so that nothing can be built before the loop."""

    def run(x: Array, y: Array) -> Array:
        def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            t, y = state
            return ((t + 0.618 + 0.01 * f(t, x, y)) % 1.0, y.at[0].add(1e-9)), None

        return jax.lax.scan(step, (0.3, y), length=1000)[0][0]

    return run


def table(count: int) -> tuple[Array, Array]:
    """Graded nodes in [0, 1], and their values."""
    x = jnp.asarray(graded(1, count)[0])
    return x, jnp.sin(5 * x)


def cases() -> dict[str, tuple]:
    """For each row: our function, the spline's, and their arguments."""
    both, (x, y) = (local, cubic), table(257)
    objects = (
        lambda y: walk(jaxfh.Interpolator(x, y, method="local")),
        lambda y: walk(interpax.Interpolator1D(x, y, method="cubic2")),
    )
    ts, xs = jnp.asarray(RANDOM.random((1000, 100))), jnp.asarray(graded(1000, 100))
    batch, batched = (ts, xs, jnp.sin(5 * xs)), [jax.vmap(f) for f in both]
    long = jnp.asarray(RANDOM.random(20_000)), *table(20_000)
    kept = (
        jaxfh.Interpolator(*table(100_000), method="local").tabulate(),
        interpax.Interpolator1D(*table(100_000), method="cubic2"),
    )
    return {
        "scan, 257 nodes, traced y": (*objects, y),
        "its gradient": (*map(jax.grad, objects), y),
        "interp in a scan, 257 nodes": (*map(in_a_loop, both), x, y),
        "the same with changing y": (*map(with_changing_values, both), x, y),
        "the same on 4097 nodes": (*map(with_changing_values, both), *table(4097)),
        "1000 tables, shared nodes": (
            *(jax.vmap(lambda t, y, f=f: f(t, xs[0], y)) for f in both),
            *batch[::2],
        ),
        "1000 tables, own nodes": (*batched, *batch),
        "its gradient in x and y": (*(squared_gradient(f, (1, 2)) for f in batched), *batch),
        "monotone, own nodes": (jax.vmap(monotone), batched[1], *batch),
        "20,000 traced nodes and queries": (*both, *long),
        "the gradient of that": (*(squared_gradient(f, (1, 2)) for f in both), *long),
        "2^20 queries, table of 100,000": (
            lambda t, kept: kept[0](t),
            lambda t, kept: kept[1](t),
            jnp.asarray(RANDOM.random(2**20)),
            kept,
        ),
    }


def adaptive_beside_monotone() -> None:
    row("adaptive", "adaptive", "monotone", "ours/its", "compile", "monotone", "ours/its")
    both, ts = (adaptive, monotone), jnp.asarray(RANDOM.random((1000, 100)))
    batch, batched = (
        (ts, xs := jnp.asarray(graded(1000, 100)), jnp.sin(5 * xs)),
        [*map(jax.vmap, both)],
    )
    long = jnp.asarray(RANDOM.random(20_000)), *table(20_000)
    compare("100 traced nodes and queries", *both, *(a[0] for a in batch))
    compare("20,000 traced nodes and queries", *both, *long)
    compare("the gradient of that", *(squared_gradient(f, (1, 2)) for f in both), *long)
    compare("1000 tables, own nodes", *batched, *batch)
    compare(
        "1000 tables, shared nodes", *(jax.vmap(f, (0, None, 0)) for f in both), ts, xs[0], batch[2]
    )
    compare("scan with changing y", *map(with_changing_values, both), *table(257))


def piecewise() -> None:
    row("local and monotone", *HEADINGS)
    for label, case in cases().items():
        compare(label, *case)
