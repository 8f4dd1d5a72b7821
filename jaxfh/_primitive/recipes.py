"""The primitive's parameter: an operation, wrapped once for each derivative that JAX has taken."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxfh._jax.unstable import Shaped
from jaxfh._primitive.operation import Operation

Function = Callable[..., Sequence[Array]]


@dataclass(frozen=True)
class Primal:
    """An operation, on the flat list of its operands' leaves."""

    operation: Operation
    treedef: Any  # of the pair (queries, tables)
    names: tuple[str, ...]  # of the leaves, such as "w.xi"
    query_operands: tuple[bool, ...]  # for each operand, whether it has an entry for each query
    query_results: tuple[bool, ...]  # the same for each result

    @property
    def primal(self) -> "Primal":
        return self

    def named(self, operands: Sequence[Shaped]) -> dict[str, Any]:
        """The operation's own operands. Tangents and cotangents follow them in the list."""
        queries, tables = self.treedef.unflatten(operands[: len(self.names)])
        return queries | tables

    def run(self, function: Function, operands: Sequence[Array]) -> list[Array]:
        """The results, given a kernel's function."""
        return list(function(**self.named(operands)))


@dataclass(frozen=True)
class _Derivative:
    inner: "Recipe"
    argnums: tuple[int, ...]  # the inner operands in which it is taken

    @property
    def primal(self) -> Primal:
        return self.inner.primal

    @property
    def _query_argnums(self) -> tuple[bool, ...]:
        return tuple(self.inner.query_operands[i] for i in self.argnums)

    def _split(
        self, function: Function, operands: Sequence[Array]
    ) -> tuple[Function, list[Array], list[Array]]:
        """The inner recipe as a function of the `argnums`, their values, and the new operands."""
        count = len(self.inner.query_operands)

        def inner(*arrays: Array) -> list[Array]:
            given = dict(zip(self.argnums, arrays, strict=True))
            return self.inner.run(function, [given.get(i, operands[i]) for i in range(count)])

        return inner, [operands[i] for i in self.argnums], list(operands[count:])


class JVP(_Derivative):
    """From the inner operands, and tangents of the `argnums`, to tangents of the results."""

    @property
    def query_operands(self) -> tuple[bool, ...]:
        return self.inner.query_operands + self._query_argnums

    @property
    def query_results(self) -> tuple[bool, ...]:
        return self.inner.query_results

    def run(self, function: Function, operands: Sequence[Array]) -> list[Array]:
        return jax.jvp(*self._split(function, operands))[1]


class VJP(_Derivative):
    """From the inner operands, and cotangents of the results, to cotangents of the `argnums`."""

    @property
    def query_operands(self) -> tuple[bool, ...]:
        return self.inner.query_operands + self.inner.query_results

    @property
    def query_results(self) -> tuple[bool, ...]:
        return self._query_argnums

    def run(self, function: Function, operands: Sequence[Array]) -> list[Array]:
        inner, primals, cotangents = self._split(function, operands)
        return list(jax.vjp(inner, *primals)[1](cotangents))


Recipe = Primal | JVP | VJP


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
