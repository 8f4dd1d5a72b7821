"""Sorting traced nodes, choosing their rung and building their weights, for a batch at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._formula import choice, conditioning, weights
from jaxfh._formula.choice import Best
from jaxfh._formula.periodic import Circle
from jaxfh._formula.quotient import AnyWeights
from jaxfh._formula.weights import Line
from jaxfh._inputs.options import Scheme
from jaxfh._jax.arrays import add, take
from jaxfh._kernels.primitive import Call, pointwise
from jaxfh._kernels.recipes import Formula, Plan, Work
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


@jax.custom_vjp
def _omega(nodes: Array, k: Array) -> Array:
    """`weights.omega`, with a gradient of one fusion in place of some hundreds."""
    return materialise(weights.omega(materialise(nodes), k))


def _omega_forward(nodes: Array, k: Array) -> tuple[Array, Any]:
    nodes = materialise(nodes)
    omega = materialise(weights.omega(nodes, k))
    return omega, (nodes, k, omega)


def _omega_backward(kept: Any, cotangent: Array) -> tuple[Array, None]:
    # The logarithm of ω_a has the derivative ∓1/(x_a − x_b) in x_a and in x_b.
    nodes, k, omega = kept
    c, masks = materialise(cotangent * omega), enumerate(weights.others(nodes, k))
    shares = [jnp.where(counts, (c + c[b]) / (nodes[b] - nodes), 0) for b, counts in masks]
    return materialise(add(shares)), None


_omega.defvjp(_omega_forward, _omega_backward)


def _leaves(x: Array, scheme: Scheme, rung: Any, omega: Any = _omega) -> list[Array]:
    return list(choice.build(x, scheme, rung, omega))[1:]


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
            return _leaves(x, self.scheme, rung, weights.omega)

        return Plan(function, _members(work, operands["x"]))

    def backward(self, work: Work, wrt: frozenset[str], **operands: Any) -> Plan | None:
        def function(cotangents: Sequence[Array], x: Array, rung: Any = None) -> dict[str, Array]:
            pullback = jax.vjp(lambda x: _leaves(x, self.scheme, rung), x)[1]
            return {"x": pullback(list(cotangents))[0]}

        return Plan(function, _members(work, operands["x"])) if work.cpu else None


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

        def attempt(x: Array, rung: Array) -> tuple[list[Array], Array]:
            leaves = _leaves(x, scheme, rung, _omega if work.cpu else weights.omega)
            w = _assemble(x, scheme, leaves)
            intervals, fractions = map(jnp.asarray, conditioning.probes(w))
            if not work.cpu:
                first = conditioning.height(w, intervals[0], fractions[0])
                return leaves, jnp.where(
                    choice.in_doubt(rung, first), conditioning.estimate(w), first
                )

            def look(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                row, constant, more = state
                found = conditioning.height(w, take(intervals, row), take(fractions, row))
                constant = jnp.where(more, jnp.maximum(constant, found), constant)
                return row + 1, constant, more & choice.in_doubt(rung, constant)

            start = jnp.int32(0), jnp.ones((), x.dtype), jnp.bool_(True)
            return leaves, lax.while_loop(
                lambda s: (s[0] < len(fractions)) & anywhere(s[2]), look, start
            )[1]

        def judge(
            x: Array, state: tuple[Best, Any], rung: Array, leaves: Any, constant: Array
        ) -> Any:
            best = choice.consider(state[0], rung, constant, scheme, len(x))
            kept = [
                jnp.where(best.rung == rung, a, b) for a, b in zip(leaves, state[1], strict=True)
            ]
            return best._replace(final=best.final | (rung == rungs - 1)), kept

        def function(x: Array) -> list[Array]:
            first = choice.first_rung(x, scheme)
            nothing = [jnp.full(s.shape, jnp.nan, s.dtype) for s in _Build(scheme).results(x=x)]
            state = Best(first, jnp.full((), jnp.inf, x.dtype), jnp.isnan(x[0])), nothing

            def step(loop: tuple[Array, Any]) -> tuple[Array, Any]:
                rung = jnp.minimum(first + loop[0], rungs - 1)
                return loop[0] + 1, judge(x, loop[1], rung, *attempt(x, rung))

            if work.cpu:
                loop = jnp.int32(0), state
                _, state = lax.while_loop(lambda loop: anywhere(~loop[1][0].final), step, loop)
            else:  # a loop would be a sequence of kernel launches
                every = jnp.minimum(first + jnp.arange(rungs, dtype=jnp.int32), rungs - 1)
                tried = jax.vmap(attempt, (None, 0))(x, every)
                for i in range(rungs):
                    state = judge(x, state, every[i], *jax.tree.map(lambda a, i=i: a[i], tried))
            return [*state[1], state[0].rung]

        return Plan(function, _members(work, operands["x"]))


def weigh(x: Array, scheme: Scheme) -> tuple[AnyWeights, Array | None]:
    """The weights of sorted nodes, and their rung if the choice is automatic."""
    if scheme.balanced is not None:
        return _assemble(x, scheme, pointwise(_Build(scheme), {}, x=x)), None
    *leaves, rung = pointwise(_Choose(scheme), {}, x=x)
    return _assemble(x, scheme, leaves), rung
