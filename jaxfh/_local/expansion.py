"""The pieces as one operation."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jaxfh._engine import sizes
from jaxfh._engine.operation import Kernel, Operation, Workload
from jaxfh._engine.primitive import bind
from jaxfh._local import assembly, joining, lanes
from jaxfh._local.lanes import side_by_side


@dataclass(frozen=True)
class _Build(Operation):
    d: int
    monotone: bool

    def results(self, x: Array, y: Array) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((x.shape[0] - 1, joining.DEGREE + 1, y.shape[1]), y.dtype)]

    def is_linear(self, names: set[str]) -> bool:
        return names == {"y"} and not self.monotone

    def plain(self, work: Workload, x: Array, y: Array) -> Kernel:
        return Kernel(lambda x, y: [assembly.series(x, y, self.d, self.monotone)], _tile(work, y))

    def _in_lanes(self, x: Array, y: Array) -> Array:
        found = assembly.joined(x[:, None], y, self.d, self.monotone, lanes.coefficients)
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


def series(x: Array, y: Array, d: int, monotone: bool) -> Array:
    """`assembly.series` as one operation."""
    return bind(_Build(d, monotone), {}, x=x, y=y)[0]
