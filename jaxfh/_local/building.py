"""The pieces as an operation, and the curve as one that keeps no pieces."""

import math
from dataclasses import dataclass
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxfh._axes import search
from jaxfh._axes.axis import Axis
from jaxfh._curves.curve import Derivatives
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import sizes
from jaxfh._engine.arrays import A, namespace, take
from jaxfh._engine.operation import Kernel, Operation, Workload
from jaxfh._engine.primitive import bind
from jaxfh._local import assembly, joining, lanes
from jaxfh._local.assembly import Rule
from jaxfh._local.lanes import side_by_side
from jaxfh._pieces.lookup import as_curve
from jaxfh._pieces.polynomial import Pieces, exactly


@dataclass(frozen=True)
class _Build(Operation):
    """The `assembly.series` of x and y."""

    rule: Rule

    def results(self, x: Array, y: Array) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((x.shape[0] - 1, joining.DEGREE + 1, y.shape[1]), y.dtype)]

    def is_linear(self, names: set[str]) -> bool:
        return names == {"y"} and self.rule.traits.linear

    def plain(self, work: Workload, x: Array, y: Array) -> Kernel:
        return Kernel(lambda x, y: [assembly.series(x, y, self.rule)], _tile(work, y))

    def _in_lanes(self, x: Array, y: Array) -> Array:
        found = assembly.joined(x[:, None], y, self.rule, lanes.coefficients)
        return jnp.moveaxis(found, -1, 1)

    def forward(self, work: Workload, x: Array, y: Array) -> Kernel:
        return Kernel(lambda x, y: [side_by_side(self._in_lanes)(x, y)], _tile(work, y))

    def vjp(self, work: Workload, wrt: frozenset[str], x: Array, y: Array) -> Kernel:
        def gradients(x: Array, y: Array, out: Array) -> dict[str, Array]:
            found = zip("xy", jax.vjp(self._in_lanes, x, y)[1](out), strict=True)
            return {name: gradient for name, gradient in found if name in wrt}

        function = side_by_side(gradients, may_share="x" not in wrt)
        return Kernel(lambda out, x, y: function(x, y, out[0]), _tile(work, y))


def _tile(work: Workload, y: Array) -> float:
    return max(1, sizes.KNOTS // max(1, math.prod(y.shape))) if work.cpu else math.inf


def series(x: A, y: A, rule: Rule) -> A:
    """`assembly.series`, which for JAX is one operation."""
    if namespace(x, y) is np:
        return assembly.series(x, y, rule)
    return cast(A, bind(_Build(rule), {}, x=x, y=y)[0])


def are_few(queries: float, nodes: int, rule: Rule) -> bool:
    """Whether the neighbourhoods of so many queries have fewer nodes than the whole curve."""
    return queries * (2 * rule.reach + 2) < nodes


@dataclass(frozen=True)
class Direct(Derivatives):
    """The curve through y. It builds all the pieces, or for few queries only their own."""

    rule: Rule
    outside: Outside

    def results(self, t: Array, axis: Axis, y: Array) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(y.shape[1:], y.dtype)] * len(self.orders)

    def is_linear(self, names: set[str]) -> bool:
        return names == {"y"} and self.rule.traits.linear

    def _pieces(self, axis: Axis, found: Array, y: Array) -> Pieces:
        arrays = axis.breaks, search.unevenness(axis.breaks), found, axis.at_breaks(y)
        return Pieces(*arrays, traits=self.rule.traits, outside=self.outside)

    def _near(self, differentiable: bool, t: Array, axis: Axis, y: Array) -> list[Array]:
        if t.ndim:
            return jax.vmap(lambda t: self._near(differentiable, t, axis, y))(t)
        whole, t, reach = self._pieces(axis, y, y), axis.wrap(t), self.rule.reach
        piece = search.multisect(whole.breaks, search.key(t, whole.breaks))
        x, nodes = axis.slots(piece + jnp.arange(-reach, reach + 2, dtype=jnp.int32))
        y, middle = take(whole.y, nodes), slice(reach, reach + 2)
        own = whole.only(x[middle], assembly.series(x, y, self.rule)[reach], y[middle])
        return exactly(whole, own, jnp.int32(0), t, self.orders, differentiable)

    def _whole(self, t: Array, axis: Axis, y: Array) -> list[Array]:
        p = self._pieces(axis, assembly.pieces(axis, y, self.rule, series), y)
        return as_curve(p)(axis.wrap(t), self.orders)

    def _kernel(self, differentiable: bool, work: Workload, y: Array) -> Kernel:
        if not are_few(work.queries, y.shape[0], self.rule):
            return Kernel(self._whole)
        # Each query keeps every step of its whole neighbourhood for a gradient.
        values = (2 * self.rule.reach + 2) * max(y.shape[1], 1)
        most = sizes.KNOTS if work.cpu else sizes.ACCELERATOR_ENTRIES // (8 * self.rule.d)
        return Kernel(partial(self._near, differentiable), max(most // values, 1))

    def plain(self, work: Workload, y: Array, **_: object) -> Kernel:
        return self._kernel(True, work, y)

    def forward(self, work: Workload, y: Array, **_: object) -> Kernel:
        return self._kernel(False, work, y)
