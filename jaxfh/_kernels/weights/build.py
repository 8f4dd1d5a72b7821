"""Sorting traced nodes and building their weights, for a batch at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._formula import choice, weights
from jaxfh._formula.periodic import Circle
from jaxfh._formula.quotient import AnyWeights
from jaxfh._formula.weights import Line
from jaxfh._inputs.options import Scheme
from jaxfh._jax.arrays import add
from jaxfh._kernels import sizes
from jaxfh._kernels.workarounds import any_in_batch, materialise
from jaxfh._primitive import Kernel, Operation, Workload, bind


def members_per_tile(work: Workload, x: Any) -> float:
    """How many sets of nodes to weigh together."""
    return max(1, sizes.NODES // x.shape[0]) if work.cpu else math.inf


@dataclass(frozen=True)
class _Order(Operation):
    def results(self, **operands: Any) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(operands["x"].shape, jnp.int32)]

    def plain(self, work: Workload, **operands: Any) -> Kernel:
        def function(x: Array) -> list[Array]:
            index = jnp.arange(len(x), dtype=jnp.int32)
            unsorted = any_in_batch(x[1:] < x[:-1])
            return [lax.cond(unsorted, lambda: lax.sort_key_val(x, index)[1], lambda: index)]

        return Kernel(function)


def sorting_order(x: Array) -> Array:
    """`argsort`, which costs little if x is sorted."""
    return bind(_Order(), {}, x=lax.stop_gradient(x))[0]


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


def leaves_on(x: Array, scheme: Scheme, rung: Any, tuned: bool = True) -> list[Array]:
    """The leaves of the weights, after x. `tuned`, they have only a first derivative."""
    return list(choice.build(x, scheme, rung, _sized if tuned else weights.sized))[1:]


def assemble(x: Array, scheme: Scheme, leaves: Sequence[Array]) -> AnyWeights:
    """The weights with these leaves."""
    return (Line if scheme.period is None else Circle)(x, *leaves)


@dataclass(frozen=True)
class Build(Operation):
    """The leaves of the weights on a given rung, after x."""

    in_float64 = True  # the products in a window can leave the range of float32
    scheme: Scheme

    def results(self, **operands: Any) -> list[jax.ShapeDtypeStruct]:
        x, end = operands["x"], (self.scheme.e, self.scheme.d)
        on_line, on_circle = [end, x.shape, end, (2,), (), ()], [x.shape] * 3 + [()] * 3
        shapes = on_line if self.scheme.period is None else on_circle
        return [jax.ShapeDtypeStruct(shape, x.dtype) for shape in shapes]

    def plain(self, work: Workload, **operands: Any) -> Kernel:
        def function(x: Array, rung: Any = None) -> list[Array]:
            return leaves_on(x, self.scheme, rung, tuned=False)

        return Kernel(function, members_per_tile(work, operands["x"]))

    def vjp(self, work: Workload, wrt: frozenset[str], **operands: Any) -> Kernel | None:
        def function(cotangents: Sequence[Array], x: Array, rung: Any = None) -> dict[str, Array]:
            pullback = jax.vjp(lambda x: leaves_on(x, self.scheme, rung), x)[1]
            return {"x": pullback(list(cotangents))[0]}

        return Kernel(function, members_per_tile(work, operands["x"])) if work.cpu else None


@dataclass(frozen=True)
class _PaperForm(Operation):
    in_float64 = True
    scheme: Scheme

    def plain(self, work: Workload, **operands: jax.ShapeDtypeStruct) -> Kernel:
        def function(x: Array, rung: Array | None) -> list[Array]:
            d, e = self.scheme.d, self.scheme.e
            return list(weights.paper(x, d, e, *choice.options(self.scheme, rung)))[1:]

        return Kernel(function)


def paper_form(x: Array, scheme: Scheme, rung: Array | None) -> weights.Paper:
    """`weights.paper` of sorted nodes, on a rung of the automatic choice if there is one."""
    return weights.Paper(x, *bind(_PaperForm(scheme), {}, x=x, rung=rung))
