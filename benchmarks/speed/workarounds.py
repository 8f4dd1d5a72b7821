"""What each workaround for XLA gains: the time of a call without it, over the time with it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxfh
from benchmarks.speed.in_models import walk, warm_up
from benchmarks.speed.problems import RANDOM, graded, problem
from benchmarks.speed.timing import best, compiled, ms, ratio, row
from jaxfh._engine.arrays import Index, dot, take


class Case(NamedTuple):
    """A workaround, the plain code that it stands for, and a call that it serves."""

    name: str
    plain: Callable
    function: Callable
    arguments: tuple[object, ...]


@contextmanager
def replaced(name: str, plain: Callable) -> Iterator[None]:
    """A context in which every module of jaxfh has the plain code under this name."""
    with ExitStack() as stack:
        for home, module in list(sys.modules.items()):
            if home.startswith("jaxfh.") and name in vars(module):
                stack.enter_context(mock.patch.object(module, name, plain))
        yield


def plain_take(array: Array, index: Index, column: int | None = None) -> Array:
    return take(array, index if column is None else (index, column))


def cases() -> list[Case]:
    t, x, y = problem(1024, 2**16)
    many = jnp.asarray(t), jnp.asarray(y)
    table = jaxfh.Interpolator(x, np.exp(x)).tabulate()
    short = jaxfh.Interpolator(x[::4], y[::4])
    own_x = jnp.asarray(graded(1000, 100))
    batch = jnp.asarray(RANDOM.random((1000, 100))), own_x, jnp.sin(own_x)
    local = jax.vmap(partial(jaxfh.interp, method="local"))
    tables = jax.vmap(lambda x, y: jaxfh.Interpolator(x, y, method="local").tabulate())(*batch[1:])
    look_up = jax.vmap(lambda table, t: table(t))
    rational = partial(jaxfh.interp, method="rational")
    grid = jaxfh.GridInterpolator((x[::2], x[::2]), np.outer(y[::2], y[::2]), method="local")
    points = jnp.asarray(RANDOM.random((30_000, 2)))
    return [
        Case("keeping_threads", lambda counter: counter, lambda t, y: jaxfh.interp(t, x, y), many),
        Case("materialise", lambda value: value, jax.vmap(partial(jaxfh.interp, d=12)), batch),
        Case("materialise_pair", list, table.inverse, (jnp.exp(many[0]),)),
        Case("few_dots", dot, partial(walk, short), ()),
        Case("take_flat", plain_take, look_up, (tables, jnp.tile(batch[0], 10))),
        Case("any_in_batch", jnp.any, local, batch),
        Case("total", lambda array: array.sum(-1), grid, (points,)),
        Case("_while", lax.while_loop, rational, tuple(a[0] for a in batch)),
    ]


def workarounds() -> None:
    row("workarounds", "without", "with", "ratio", "compile", "with", "ratio")
    warm_up()
    for case in cases():
        jax.clear_caches()
        with_it, quick, _ = compiled(case.function, *case.arguments)
        jax.clear_caches()
        with replaced(case.name, case.plain):
            without, slow, _ = compiled(case.function, *case.arguments)
        a, b = best(without, with_it)
        row(case.name, ms(a), ms(b), ratio(a, b), ms(slow), ms(quick), ratio(slow, quick))
