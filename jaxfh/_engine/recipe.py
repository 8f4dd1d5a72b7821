"""The primitive's one parameter: which operation, which derivative of it, and the shapes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.tree_util import PyTreeDef

from jaxfh._engine.operation import Named, Operation
from jaxfh._engine.unstable import Shaped


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Empty:
    """Stands for data without entries. It is no leaf, and so no operand of the primitive.

    JAX 0.11.2 crashes the process if an empty array enters a `shard_map` and is used there.
    """

    shape: tuple[int, ...]
    dtype: np.dtype


def without_empty(data: Named, rank: int) -> Named:
    """The data, with a stand-in for each leaf that is empty after its `rank` batch axes."""

    def stand_in(leaf: Array) -> Array | _Empty:
        shape = leaf.shape[rank:]
        return _Empty(shape, leaf.dtype) if 0 in shape else leaf

    return jax.tree.map(stand_in, data)


def with_empty(data: Named, rank: int) -> Named:
    """The inverse of `without_empty`."""

    def restored(leaf: Shaped | _Empty) -> Shaped:
        if isinstance(leaf, _Empty):
            return jnp.zeros((1,) * rank + leaf.shape, leaf.dtype)
        return leaf

    return jax.tree.map(restored, data, is_leaf=lambda leaf: isinstance(leaf, _Empty))


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """An operation on the flat list of its operands' leaves, or a derivative of another recipe.

    If the inner recipe computes f(p), then with J its Jacobian in the `argnums` of p,

        "jvp" computes (p, v) → J v,    and    "vjp" computes (p, u) → Jᵀ u.
    """

    operation: Operation
    treedef: PyTreeDef  # of the operation's pair (queries, data)
    names: tuple[str, ...]  # of its leaves, such as "w.xi"
    query_operands: tuple[bool, ...]  # for each operand, whether it has an entry for each query
    query_results: tuple[bool, ...]  # the same for each result
    mode: Literal["primal", "jvp", "vjp"] = "primal"
    inner: "Recipe | None" = None  # of which this is the derivative
    argnums: tuple[int, ...] = ()  # the inner operands in which it is taken

    @property
    def is_first_gradient(self) -> bool:
        """Whether it is the "vjp" of the operation itself."""
        return self.mode == "vjp" and self.inner is not None and self.inner.mode == "primal"

    def jvp(self, argnums: tuple[int, ...]) -> "Recipe":
        """From these operands, and tangents of the `argnums`, to tangents of these results."""
        of_tangents = tuple(self.query_operands[i] for i in argnums)
        operands = self.query_operands + of_tangents
        return replace(self, query_operands=operands, mode="jvp", inner=self, argnums=argnums)

    def vjp(self, argnums: tuple[int, ...]) -> "Recipe":
        """From these operands, and cotangents of these results, to cotangents of the `argnums`."""
        return replace(
            self,
            query_operands=self.query_operands + self.query_results,
            query_results=tuple(self.query_operands[i] for i in argnums),
            mode="vjp",
            inner=self,
            argnums=argnums,
        )

    def is_linear(self, operands: set[int]) -> bool:
        """Whether the results are linear in these operands together."""
        if self.inner is None:
            return self.operation.is_linear({self.names[i] for i in operands})
        count = len(self.inner.query_operands)
        in_point = {i for i in operands if i < count}
        in_vector = [i - count for i in operands if i >= count]
        if not in_point:  # J v and Jᵀ u are linear in v and u
            return True

        # A part of p is among them, so it must not multiply any of the others.
        if self.mode == "jvp":
            moved = {self.argnums[i] for i in in_vector}
        else:
            moved = set(self.argnums) if in_vector else set()
        return self.inner.is_linear(in_point | moved)

    def named(self, operands: Sequence[Shaped]) -> Named:
        """The operation's own operands. Tangents and cotangents follow them in the list."""
        queries, data = jax.tree.unflatten(self.treedef, operands[: len(self.names)])
        return queries | with_empty(data, 0)

    def run(self, function: Callable[..., Sequence[Array]], operands: list[Array]) -> list[Array]:
        """The results, by ordinary autodiff of a kernel's function."""
        inner = self.inner
        if inner is None:
            return list(function(**self.named(operands)))
        count = len(inner.query_operands)
        point = operands[:count]
        vector = operands[count:]

        def of_argnums(*arrays: Array) -> list[Array]:
            moved = dict(zip(self.argnums, arrays, strict=True))
            return inner.run(function, [moved.get(i, fixed) for i, fixed in enumerate(point)])

        primals = [point[i] for i in self.argnums]
        if self.mode == "jvp":
            _, tangents = jax.jvp(of_argnums, primals, vector)
            return tangents
        _, pull_back = jax.vjp(of_argnums, *primals)
        return list(pull_back(vector))


class Result(NamedTuple):
    """The shape of a result."""

    summed: tuple[bool, ...]  # for each batch axis, whether it is summed to length 1
    tail: tuple[int, ...]  # the other axes
    dtype: np.dtype


class Params(NamedTuple):
    """A recipe with its shapes. Every operand starts with `rank` batch axes, which broadcast."""

    recipe: Recipe
    rank: int
    results: tuple[Result, ...]

    def batch_shape(self, operands: Sequence[Shaped]) -> tuple[int, ...]:
        """The broadcast shape of the batch axes."""
        shape = []
        for axis in range(self.rank):
            lengths = [a.shape[axis] for a in operands if a.shape[axis] != 1]
            shape.append(lengths[0] if lengths else 1)
        return tuple(shape)

    def shapes(self, operands: Sequence[Shaped]) -> list[ShapeDtypeStruct]:
        """The whole shape of each result."""
        batch = self.batch_shape(operands)
        shapes = []
        for result in self.results:
            leading = [1 if summed else n for summed, n in zip(result.summed, batch, strict=True)]
            shapes.append(ShapeDtypeStruct((*leading, *result.tail), result.dtype))
        return shapes
