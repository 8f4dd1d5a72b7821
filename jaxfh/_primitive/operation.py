"""What the primitive computes: an operation on queries and tables, and the kernels that it offers.

An operand is a query if it has an entry for each point of the call, and else a table. Under
`vmap`, each set of tables is a member of the batch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
from jax import Array, ShapeDtypeStruct

from jaxfh._jax.unstable import own_settings

if TYPE_CHECKING:
    from jaxfh._primitive.rules import JVPCall

ResultsAndTangents = tuple[list[Array], list[Array | None]]


class Workload(NamedTuple):
    """The size of a call after every `vmap`, by which a kernel is chosen."""

    cpu: bool
    queries: float  # of each member; infinite if their number is symbolic
    members: float
    shared: bool = False  # whether the members differ only in tables that are `linear`
    devices: int = 1

    @property
    def single(self) -> bool:
        """Whether this is one query on a CPU, probably in a loop."""
        return self.cpu and self.queries * self.members == 1


class Kernel(NamedTuple):
    """A function of one member's operands, and the most queries to give it at once."""

    function: Callable[..., Any]
    tile: float = math.inf  # counted over all members


@dataclass(frozen=True)
class Operation:
    """A function whose result for one query depends on no other query.

    Operands go by name, and tables may be pytrees. A kernel's queries have the shape () or (m,),
    which also leads the shape of each result. The methods that choose a kernel see only the
    shapes and dtypes of the operands, for a single query.
    """

    linear: ClassVar[frozenset[str]] = frozenset()  # tables that a tangent can simply replace
    in_float64: ClassVar[bool] = False  # whether to compute in it, even if JAX's float64 is off

    def results(self, *_: Any, **operands: Any) -> list[ShapeDtypeStruct]:
        """The shapes of the results for a single query. Overriding this saves a trace."""
        with own_settings(operands):
            kernel = self.plain(Workload(False, 1, 1), **operands)
            return jax.eval_shape(kernel.function, **operands)

    def is_linear(self, names: set[str]) -> bool:
        """Whether it is linear in these leaves together, and so has a transpose in them."""
        return names <= self.linear

    def plain(self, work: Workload, *_: Any, **operands: Any) -> Kernel:
        """A kernel that JAX can differentiate to any order."""
        raise NotImplementedError

    def forward(self, work: Workload, *_: Any, **operands: Any) -> Kernel:
        """The fastest kernel. It is never differentiated."""
        return self.plain(work, **operands)

    def vjp(self, work: Workload, wrt: frozenset[str], *_: Any, **operands: Any) -> Kernel | None:
        """A kernel from (cotangents, operands) to the gradients by name, or None for autodiff."""
        return None

    def jvp(self, call: "JVPCall") -> ResultsAndTangents | None:
        """A rule for the tangents of the results, or None for autodiff."""
        return None
