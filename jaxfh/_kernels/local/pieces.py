"""The pieces of a local or monotone curve, for traced nodes or values."""

import math
from dataclasses import dataclass

from jax import Array, ShapeDtypeStruct

from jaxfh._formula.local import assembly, joining
from jaxfh._kernels import sizes
from jaxfh._primitive import Kernel, Operation, Workload, bind


@dataclass(frozen=True)
class _Build(Operation):
    d: int
    monotone: bool

    def results(self, x: Array, y: Array) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((x.shape[0] - 1, joining.DEGREE + 1, y.shape[1]), y.dtype)]

    def plain(self, work: Workload, x: Array, y: Array) -> Kernel:
        tile = max(1, sizes.NODES // x.shape[0]) if work.cpu else math.inf
        return Kernel(lambda x, y: [assembly.series(x, y, self.d, self.monotone)], tile)


def series(x: Array, y: Array, d: int, monotone: bool) -> Array:
    """`assembly.series` as one operation."""
    return bind(_Build(d, monotone), {}, x=x, y=y)[0]
