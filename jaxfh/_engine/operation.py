"""What the primitive computes: an operation on queries and tables, and the kernels that it offers.

An operand is a query if it has an entry for each point of the call, and else a table. Under
`vmap`, each set of tables is a member of the batch.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxfh._engine.pytrees import PyTree
from jaxfh._engine.unstable import Shaped, own_settings

Named = dict[str, PyTree]  # operands, or their gradients
Names = frozenset[str]  # of some of their leaves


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


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Empty:
    """Stands for a table without entries. It is no leaf, and so no operand of the primitive.

    JAX 0.11.2 crashes the process if an empty array enters a `shard_map` and is used there.
    """

    shape: tuple[int, ...]
    dtype: np.dtype


def without_empty(tables: Named, rank: int) -> Named:
    """The tables, with a stand-in for each leaf that is empty after its `rank` batch axes."""

    def stand_in(leaf: Array) -> Array | _Empty:
        shape = leaf.shape[rank:]
        return _Empty(shape, leaf.dtype) if 0 in shape else leaf

    return jax.tree.map(stand_in, tables)


def with_empty(tables: Named, rank: int) -> Named:
    """The inverse of `without_empty`."""

    def restored(leaf: Shaped | _Empty) -> Shaped:
        if isinstance(leaf, _Empty):
            return jnp.zeros((1,) * rank + leaf.shape, leaf.dtype)
        return leaf

    return jax.tree.map(restored, tables, is_leaf=lambda leaf: isinstance(leaf, _Empty))


def pulled_back(kernel: Kernel, wrt: Names) -> Kernel:
    """The `vjp` of a kernel that may have no other derivative."""

    def gradients(cotangents: Sequence[Array], **operands: PyTree) -> Named:
        def function(changed: Named) -> list[Array]:
            given = jax.tree.map_with_path(lambda at, a: changed.get(leaf_name(at), a), operands)
            return kernel.function(**given)

        leaves = {leaf_name(path): a for path, a in jax.tree.leaves_with_path(operands)}
        return jax.vjp(function, {name: leaves[name] for name in wrt})[1](list(cotangents))[0]

    return Kernel(gradients, kernel.tile)


@dataclass(frozen=True)
class Operation:
    """A function whose result for one query depends on no other query.

    Operands go by name, and tables may be pytrees. A kernel's queries have the shape () or (m,),
    which also leads the shape of each result. The methods that choose a kernel see only the
    shapes and dtypes of the operands, for a single query.
    """

    linear: ClassVar[Names] = frozenset()  # tables that a tangent can simply replace

    @property
    def in_float64(self) -> bool:
        """Whether to compute in it, even if JAX's float64 is off."""
        return False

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

    def vjp(self, work: Workload, wrt: Names, *_: Any, **operands: Any) -> Kernel | None:
        """A kernel from (cotangents, operands) to the gradients by name, or None for autodiff."""
        return None


@dataclass(frozen=True)
class Recipe:
    """An operation on the flat list of its operands' leaves, or a derivative of another recipe."""

    operation: Operation
    treedef: Any  # of the operation's pair (queries, tables)
    names: tuple[str, ...]  # of its leaves, such as "w.xi"
    query_operands: tuple[bool, ...]  # for each operand, whether it has an entry for each query
    query_results: tuple[bool, ...]  # the same for each result
    mode: Literal["primal", "jvp", "vjp"] = "primal"
    inner: "Recipe | None" = None  # of which this is the derivative
    argnums: tuple[int, ...] = ()  # the inner operands in which it is taken

    def jvp(self, argnums: tuple[int, ...]) -> "Recipe":
        """From these operands, and tangents of the `argnums`, to tangents of these results."""
        operands = self.query_operands + tuple(self.query_operands[i] for i in argnums)
        return replace(self, query_operands=operands, mode="jvp", inner=self, argnums=argnums)

    def vjp(self, argnums: tuple[int, ...]) -> "Recipe":
        """From these operands, and cotangents of these results, to cotangents of the `argnums`."""
        operands = self.query_operands + self.query_results
        results = tuple(self.query_operands[i] for i in argnums)
        same = self.operation, self.treedef, self.names
        return Recipe(*same, operands, results, "vjp", self, argnums)

    def is_linear(self, operands: set[int]) -> bool:
        """Whether the results are linear in these operands together."""
        if (inner := self.inner) is None:
            return self.operation.is_linear({self.names[i] for i in operands})
        count = len(inner.query_operands)
        point, steps = {i for i in operands if i < count}, [i for i in operands if i >= count]
        # A derivative is linear in its tangents or cotangents. The point must not multiply them.
        if self.mode == "jvp":
            moved = {self.argnums[i - count] for i in steps}
        else:
            moved = set(self.argnums if steps else ())
        return not point or inner.is_linear(point | moved)

    def named(self, operands: Sequence[Shaped]) -> dict[str, PyTree]:
        """The operation's own operands. Tangents and cotangents follow them in the list."""
        queries, tables = self.treedef.unflatten(operands[: len(self.names)])
        return queries | with_empty(tables, 0)

    def run(self, function: Callable[..., Sequence[Array]], operands: list[Array]) -> list[Array]:
        """The results, by ordinary autodiff of a kernel's function."""
        if (inner := self.inner) is None:
            return list(function(**self.named(operands)))
        count, primals = len(inner.query_operands), [operands[i] for i in self.argnums]

        def of_argnums(*arrays: Array) -> list[Array]:
            given = dict(zip(self.argnums, arrays, strict=True))
            return inner.run(function, [given.get(i, operands[i]) for i in range(count)])

        if self.mode == "jvp":
            return jax.jvp(of_argnums, primals, operands[count:])[1]
        return list(jax.vjp(of_argnums, *primals)[1](operands[count:]))


class Result(NamedTuple):
    """The shape of a result: whether each batch axis is summed to length 1, and the other axes."""

    summed: tuple[bool, ...]
    tail: tuple[int, ...]
    dtype: np.dtype


class Params(NamedTuple):
    """A recipe with its shapes. Every operand starts with `rank` batch axes, which broadcast."""

    recipe: Recipe
    rank: int
    results: tuple[Result, ...]

    def batch_shape(self, operands: Sequence[Shaped]) -> tuple[int, ...]:
        """The broadcast shape of the batch axes."""
        lengths = ([a.shape[axis] for a in operands] for axis in range(self.rank))
        return tuple(next((n for n in column if n != 1), 1) for column in lengths)

    def shapes(self, operands: Sequence[Shaped]) -> list[ShapeDtypeStruct]:
        """The whole shape of each result."""
        batch, shapes = self.batch_shape(operands), []
        for summed, tail, dtype in self.results:
            leading = (1 if s else n for s, n in zip(summed, batch, strict=True))
            shapes.append(ShapeDtypeStruct((*leading, *tail), dtype))
        return shapes
