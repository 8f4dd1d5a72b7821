"""The automatic choice of weights for traced nodes, for a batch at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._formula import choice, conditioning, periodic, quotient
from jaxfh._formula.choice import Best
from jaxfh._formula.quotient import AnyWeights
from jaxfh._inputs.options import Scheme
from jaxfh._jax.arrays import argmin, take
from jaxfh._kernels.rational.dispatch import amplification as tuned_amplification
from jaxfh._kernels.weights.build import Build, assemble, leaves_on, members_per_tile
from jaxfh._primitive import JVPCall, Kernel, Operation, Workload, bind


def _first_height(w: AnyWeights, amplification: Any = quotient.amplification) -> Array:
    intervals, fractions = conditioning.probes(w)
    return conditioning.height(w, intervals[0], fractions[0], amplification)


def _constant_at_once(w: AnyWeights, rung: Array) -> Array:
    first = _first_height(w)
    return jnp.where(choice.in_doubt(rung, first), conditioning.estimate(w), first)


def _row_by_row(w: AnyWeights, rung: Array) -> Array:
    """The Lebesgue constant that a rung is judged by: from the first probes, more if in doubt."""
    intervals, fractions = map(jnp.asarray, conditioning.probes(w))

    def goes_on(state: tuple[Array, Array]) -> Array:
        row, constant = state
        return (row == 0) | ((row < len(fractions)) & choice.in_doubt(rung, constant))

    def look(state: tuple[Array, Array]) -> tuple[Array, Array]:
        row, constant = state
        found = conditioning.height(w, take(intervals, row), take(fractions, row))
        return row + 1, jnp.maximum(constant, found)

    return lax.while_loop(goes_on, look, (jnp.int32(0), jnp.ones((), w.x.dtype)))[1]


_constant = jax.custom_batching.custom_vmap(_row_by_row)


@_constant.def_vmap
def _constant_in_batch(size: int, mapped: Any, *operands: Any) -> tuple[Array, bool]:
    """Few members are in doubt, and the others need not wait for them."""
    w, rung = all_mapped(size, mapped, operands)
    first = jax.vmap(lambda w: _first_height(w, tuned_amplification))(w)

    def settle(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, doubt = state
        i = argmin(~doubt)
        constant = _row_by_row(*jax.tree.map(lambda a: take(a, i), (w, rung)))
        return found.at[i].set(constant), doubt.at[i].set(False)

    start = first, choice.in_doubt(rung, first)
    return lax.while_loop(lambda state: state[1].any(), settle, start)[0], True


class _Descent(NamedTuple):
    rung: Array  # the next to try
    best: Best
    leaves: list[Array]  # of the best


@dataclass(frozen=True)
class _Choose(Operation):
    """`choice.choose`: the results of `Build`, and then their rung."""

    in_float64 = True  # as for concrete nodes, so that both get the same rung
    scheme: Scheme

    def results(self, **operands: Any) -> list[jax.ShapeDtypeStruct]:
        return [*Build(self.scheme).results(**operands), jax.ShapeDtypeStruct((), jnp.int32)]

    def jvp(self, call: JVPCall) -> tuple[list[Array], list[Array | None]]:
        out = call.bind(self)
        with_rung = call._replace(tables=call.tables | {"rung": out[-1]})
        return out, [*(with_rung.jvp_in_tables(Build(self.scheme)) or []), None]

    def plain(self, work: Workload, **operands: Any) -> Kernel:
        scheme, rungs = self.scheme, len(choice.degrees(self.scheme))

        def start(x: Array) -> _Descent:
            first = choice.first_rung(x, scheme)
            nothing = [jnp.full(s.shape, jnp.nan, s.dtype) for s in Build(scheme).results(x=x)]
            best = Best(first, jnp.full((), jnp.inf, x.dtype), jnp.isnan(x[0]))
            return _Descent(first, best, nothing)

        def attempt(x: Array, rung: Array) -> tuple[list[Array], Array]:
            leaves = leaves_on(x, scheme, rung, work.cpu)
            w = assemble(x, scheme, leaves)
            return leaves, _constant(w, rung) if work.cpu else _constant_at_once(w, rung)

        def judge(x: Array, state: _Descent, leaves: list[Array], constant: Array) -> _Descent:
            best = choice.consider(state.best, state.rung, constant, scheme, len(x))
            kept = jax.tree.map(partial(jnp.where, best.rung == state.rung), leaves, state.leaves)
            best = best._replace(final=best.final | (state.rung == rungs - 1))
            return _Descent(jnp.minimum(state.rung + 1, rungs - 1), best, kept)

        def function(x: Array) -> list[Array]:
            state = start(x)
            if work.cpu:
                state = until_done(
                    lambda x, state: judge(x, state, *attempt(x, state.rung)),
                    lambda state: state.best.final,
                    int(members_per_tile(work, x)),
                )(x, state)
            else:  # a loop would be a sequence of kernel launches
                every = jnp.minimum(state.rung + jnp.arange(rungs, dtype=jnp.int32), rungs - 1)
                tried = jax.vmap(attempt, (None, 0))(x, every)
                for i in range(rungs):
                    state = judge(x, state, *jax.tree.map(lambda a, i=i: a[i], tried))
            return [*state.leaves, state.best.rung]

        return Kernel(function, 32 * members_per_tile(work, operands["x"]))


def weigh(x: Array, scheme: Scheme) -> tuple[AnyWeights, Array | None]:
    """The weights of sorted nodes, and their rung if the choice is automatic."""
    nodes = x
    if scheme.period is not None and x.dtype == jnp.float32:
        # A closing repeat that was rounded down must still be a whole period on in float64.
        margin = periodic.resolution(x, scheme.period, x.dtype)
        nodes = x.at[-1].add(jnp.where(x[-1] + margin / 2 >= x[0] + scheme.period, margin, 0))
    if scheme.balanced is not None:
        return assemble(x, scheme, bind(Build(scheme), {}, x=nodes)), None
    *leaves, rung = bind(_Choose(scheme), {}, x=nodes)
    return assemble(x, scheme, leaves), rung


def all_mapped(size: int, mapped: Sequence[Any], operands: Sequence[Any]) -> list[Any]:
    """In a rule of `custom_vmap`, the operands with the batch's axis on every leaf."""
    return jax.tree.map(
        lambda a, has: a if has else lax.broadcast(a, (size,)), list(operands), list(mapped)
    )


def until_done(
    step: Callable[..., Any], done: Callable[[Any], Array], size: int
) -> Callable[..., Any]:
    """A function of (x, state) that repeats `state = step(x, state)` until it is done.

    Under `vmap` each round takes `size` of the members that are not, so none waits for another.
    """

    @jax.custom_batching.custom_vmap
    def repeat(x: Array, state: Any) -> Any:
        return lax.while_loop(lambda state: ~done(state), lambda state: step(x, state), state)

    @repeat.def_vmap
    def repeat_in_batch(count: int, mapped: Any, *operands: Any) -> tuple[Any, Any]:
        x, states = all_mapped(count, mapped, operands)

        def round_(states: Any) -> Any:
            # Spare places go to members that are done, and their results are dropped.
            finished, index = lax.sort_key_val(done(states), jnp.arange(count, dtype=jnp.int32))
            finished, index = finished[:size], index[:size]
            new = jax.vmap(step)(*jax.tree.map(lambda a: take(a, index), (x, states)))
            index = jnp.where(finished, count, index)
            return jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), states, new)

        states = lax.while_loop(lambda states: ~done(states).all(), round_, states)
        return states, jax.tree.map(lambda _: True, states)

    return repeat
