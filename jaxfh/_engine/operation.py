"""What the primitive computes: an operation on queries and data, and the kernels that it offers.

An operand is a query if it has an entry for each point of the call. All others are its data, such
as nodes, weights and values. Under `vmap`, each set of data is a member of the batch.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array, ShapeDtypeStruct

from jaxfh._engine.arrays import PyTree
from jaxfh._engine.unstable import own_settings

Named = dict[str, PyTree]  # operands, or their gradients
Names = frozenset[str]  # of some of their leaves


class Workload(NamedTuple):
    """The size of a call after every `vmap`, by which a kernel is chosen."""

    cpu: bool
    queries: float  # of each member; infinite if their number is symbolic
    members: float
    shared: bool = False  # whether the members differ only in data that are `linear`
    devices: int = 1

    @property
    def single(self) -> bool:
        """Whether this is one query on a CPU, probably in a loop."""
        return self.cpu and self.queries * self.members == 1

    @property
    def alone(self) -> bool:
        """Whether this is one member on one CPU, with a known number of queries."""
        return self.cpu and self.devices == self.members == 1 and self.queries < math.inf


class Kernel(NamedTuple):
    """A function of one member's operands, and the most queries to give it at once."""

    function: Callable[..., Any]
    tile: float = math.inf  # counted over all members


def leaf_name(path: Sequence[object]) -> str:
    """The name of an operand's leaf, such as "w.xi"."""
    return jax.tree_util.keystr(tuple(path), simple=True, separator=".")


def pulled_back(kernel: Kernel, wrt: Names) -> Kernel:
    """The `vjp` of a kernel that may have no other derivative."""

    def gradients(cotangents: Sequence[Array], **operands: PyTree) -> Named:
        def function(moved: Named) -> list[Array]:
            def leaf(path: Sequence[object], fixed: Array) -> Array:
                return moved.get(leaf_name(path), fixed)

            return kernel.function(**jax.tree.map_with_path(leaf, operands))

        leaves = {leaf_name(path): a for path, a in jax.tree.leaves_with_path(operands)}
        _, pull_back = jax.vjp(function, {name: leaves[name] for name in wrt})
        (by_name,) = pull_back(list(cotangents))
        return by_name

    return Kernel(gradients, kernel.tile)


@dataclass(frozen=True)
class Operation:
    """A function whose result for one query depends on no other query.

    Operands go by name, and data may be pytrees. A kernel's queries have the shape () or (m,),
    which also leads the shape of each result. The methods that choose a kernel see only the
    shapes and dtypes of the operands, for a single query.
    """

    linear: ClassVar[Names] = frozenset()  # data that a tangent can simply replace
    query_rank: ClassVar[int] = 0  # the axes that a single query has, after those of all queries

    @property
    def in_float64(self) -> bool:
        """Whether to compute in it, even if JAX's float64 is off."""
        return False

    def results(self, *_: Any, **operands: Any) -> list[ShapeDtypeStruct]:
        """The shapes of the results for a single query. Overriding this saves a trace."""
        with own_settings(operands):
            kernel = self.plain(Workload(cpu=False, queries=1, members=1), **operands)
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

    def vjp(self, work: Workload, wrt: Names, *_: Any, **operands: Any) -> Kernel | None:
        """A kernel from (cotangents, operands) to the gradients by name, or None for autodiff."""
        return None
