"""Sorting traced nodes, choosing their rung and building their weights, for a batch at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._formula import choice, conditioning, quotient, weights
from jaxfh._formula.choice import Best
from jaxfh._formula.periodic import Circle
from jaxfh._formula.quotient import AnyWeights
from jaxfh._formula.weights import Line
from jaxfh._inputs.options import Scheme
from jaxfh._jax.arrays import add, take
from jaxfh._kernels.interpolant import amplification as tuned_amplification
from jaxfh._kernels.primitive import Call, pointwise
from jaxfh._kernels.recipes import Formula, Plan, Work
from jaxfh._kernels.tiling import all_mapped, until_done
from jaxfh._kernels.workarounds import anywhere, materialise

_NODES_PER_TILE = 2**13  # of all members, so that their windows stay in a CPU's cache


def _members(work: Work, x: Any) -> float:
    return max(1, _NODES_PER_TILE // x.shape[0]) if work.cpu else math.inf


@dataclass(frozen=True)
class _Order(Formula):
    def results(self, **operands: Any) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(operands["x"].shape, jnp.int32)]

    def plain(self, work: Work, **operands: Any) -> Plan:
        def function(x: Array) -> list[Array]:
            index = jnp.arange(len(x), dtype=jnp.int32)
            unsorted = anywhere(x[1:] < x[:-1])
            return [lax.cond(unsorted, lambda: lax.sort_key_val(x, index)[1], lambda: index)]

        return Plan(function)


def order(x: Array) -> Array:
    """`argsort`, which costs little if x is sorted."""
    return pointwise(_Order(), {}, x=lax.stop_gradient(x))[0]


def _stored_omega(nodes: Array, k: Array) -> Array:
    return materialise(weights.omega(materialise(nodes), k))


@jax.custom_vjp
def _sized(nodes: Array, roots: Any, k: Array, size: Array, balanced: Array) -> Array:
    """`weights.sized`, with a gradient of four fusions in place of some hundreds."""
    return weights.sized(nodes, roots, k, size, balanced, _stored_omega)


def _sized_forward(*operands: Any) -> tuple[Array, Any]:
    windows = _sized(*operands)
    return windows, (windows, *operands)


def _sized_backward(kept: Any, cotangent: Array) -> tuple[Any, ...]:
    # c is the cotangent of log|ω_a|, whose derivative is ∓1/(x_a − x_b) in x_a and in x_b.
    windows, nodes, roots, k, size, balanced = kept
    c, by_roots = materialise(cotangent * windows), None
    if roots is not None:
        by_roots = jnp.abs(windows) * materialise(jnp.where(balanced, -add(list(c)) / size, 0))
        c = materialise(c + by_roots * roots)
    nodes, masks = materialise(nodes), enumerate(weights.others(nodes, k))
    shares = [jnp.where(counts, (c + c[b]) / (nodes[b] - nodes), 0) for b, counts in masks]
    return materialise(add(shares)), by_roots, None, None, None


_sized.defvjp(_sized_forward, _sized_backward)


def _leaves(x: Array, scheme: Scheme, rung: Any, tuned: bool = True) -> list[Array]:
    return list(choice.build(x, scheme, rung, _sized if tuned else weights.sized))[1:]


def _assemble(x: Array, scheme: Scheme, leaves: Sequence[Array]) -> AnyWeights:
    return (Line if scheme.period is None else Circle)(x, *leaves)


@dataclass(frozen=True)
class _Build(Formula):
    """The leaves of the weights on a given rung, after x."""

    scheme: Scheme

    def results(self, **operands: Any) -> list[jax.ShapeDtypeStruct]:
        x, end = operands["x"], (self.scheme.e, self.scheme.d)
        on_line, on_circle = [end, x.shape, end, (2,), (), ()], [x.shape] * 3 + [()] * 3
        shapes = on_line if self.scheme.period is None else on_circle
        return [jax.ShapeDtypeStruct(shape, x.dtype) for shape in shapes]

    def plain(self, work: Work, **operands: Any) -> Plan:
        def function(x: Array, rung: Any = None) -> list[Array]:
            return _leaves(x, self.scheme, rung, tuned=False)

        return Plan(function, _members(work, operands["x"]))

    def backward(self, work: Work, wrt: frozenset[str], **operands: Any) -> Plan | None:
        def function(cotangents: Sequence[Array], x: Array, rung: Any = None) -> dict[str, Array]:
            pullback = jax.vjp(lambda x: _leaves(x, self.scheme, rung), x)[1]
            return {"x": pullback(list(cotangents))[0]}

        return Plan(function, _members(work, operands["x"])) if work.cpu else None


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
        i = doubt.argmax()
        constant = _row_by_row(*jax.tree.map(lambda a: take(a, i), (w, rung)))
        return found.at[i].set(constant), doubt.at[i].set(False)

    return lax.while_loop(lambda s: s[1].any(), settle, (first, choice.in_doubt(rung, first)))[
        0
    ], True


class _Descent(NamedTuple):
    rung: Array  # the next to try
    best: Best
    leaves: list[Array]  # of the best


@dataclass(frozen=True)
class _Choose(Formula):
    """`choice.choose`: the results of `_Build`, and then their rung."""

    scheme: Scheme

    def results(self, **operands: Any) -> list[jax.ShapeDtypeStruct]:
        return [*_Build(self.scheme).results(**operands), jax.ShapeDtypeStruct((), jnp.int32)]

    def jvp(self, call: Call) -> tuple[list[Array], list[Array | None]]:
        out = call.apply(self)
        with_rung = call._replace(tables=call.tables | {"rung": out[-1]})
        return out, [*(with_rung.through_tables(_Build(self.scheme)) or []), None]

    def plain(self, work: Work, **operands: Any) -> Plan:
        scheme, rungs = self.scheme, len(choice.degrees(self.scheme))

        def start(x: Array) -> _Descent:
            first = choice.first_rung(x, scheme)
            nothing = [jnp.full(s.shape, jnp.nan, s.dtype) for s in _Build(scheme).results(x=x)]
            return _Descent(
                first, Best(first, jnp.full((), jnp.inf, x.dtype), jnp.isnan(x[0])), nothing
            )

        def attempt(x: Array, rung: Array) -> tuple[list[Array], Array]:
            leaves = _leaves(x, scheme, rung, work.cpu)
            return leaves, (_constant if work.cpu else _constant_at_once)(
                _assemble(x, scheme, leaves), rung
            )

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
                    int(_members(work, x)),
                )(x, state)
            else:  # a loop would be a sequence of kernel launches
                every = jnp.minimum(state.rung + jnp.arange(rungs, dtype=jnp.int32), rungs - 1)
                tried = jax.vmap(attempt, (None, 0))(x, every)
                for i in range(rungs):
                    state = judge(x, state, *jax.tree.map(lambda a, i=i: a[i], tried))
            return [*state.leaves, state.best.rung]

        return Plan(function, 32 * _members(work, operands["x"]))


def weigh(x: Array, scheme: Scheme) -> tuple[AnyWeights, Array | None]:
    """The weights of sorted nodes, and their rung if the choice is automatic."""
    if scheme.balanced is not None:
        return _assemble(x, scheme, pointwise(_Build(scheme), {}, x=x)), None
    *leaves, rung = pointwise(_Choose(scheme), {}, x=x)
    return _assemble(x, scheme, leaves), rung
