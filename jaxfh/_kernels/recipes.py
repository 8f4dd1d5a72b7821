"""What the primitive computes: a formula, or a chain of derivatives of one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from jaxfh._jax.unstable import own_settings


class Work(NamedTuple):
    """The whole of a call, after every `vmap`: what a kernel is chosen by."""

    cpu: bool
    queries: float  # for each member
    members: float  # of a batch of tables
    shared: bool = False  # whether the members differ only where the formula is linear
    devices: int = 1

    @property
    def single(self) -> bool:
        """Whether this is one query on a CPU, probably in a loop."""
        return self.cpu and self.queries * self.members == 1


class Plan(NamedTuple):
    """A function, and the most queries, of all members together, to give it at once."""

    function: Callable[..., Any]
    tile: float = math.inf


@dataclass(frozen=True)
class Formula:
    """A function of queries and tables, whose result for one query depends on no other query.

    Operands go by name. The queries have one common shape, () or (m,), which leads that of
    each result. Tables are pytrees of arrays.
    """

    linear: ClassVar[frozenset[str]] = frozenset()  # the tables in which it is linear
    in_float64: ClassVar[bool] = False  # whether to compute so, even if JAX's float64 is off

    def results(self, **operands: Any) -> list[jax.ShapeDtypeStruct]:
        """The shapes for a single query."""
        with own_settings(operands):
            return jax.eval_shape(self.plain(Work(False, 1, 1), **operands).function, **operands)

    def plain(self, work: Work, **operands: Any) -> Plan:
        """The function of the operands, in a form that autodiff can take to any order."""
        raise NotImplementedError

    def forward(self, work: Work, **operands: Any) -> Plan:
        """The fastest form, which is never differentiated."""
        return self.plain(work, **operands)

    def backward(self, work: Work, wrt: frozenset[str], **operands: Any) -> Plan | None:
        """A faster function of (cotangents, operands) that gives the gradients by name, if any."""
        return None

    def jvp(self, call: Any) -> tuple[list[Array], list[Array | None]] | None:
        """Results and their tangents for a `Call`, if there is a better way than autodiff."""
        return None


@dataclass(frozen=True)
class Base:
    """A formula, on the leaves of its operands."""

    formula: Formula
    structure: Any  # of (queries, tables)
    names: tuple[str, ...]  # of the leaves, such as "w.xi"
    takes: tuple[bool, ...]  # for each operand, whether it has an entry for each query
    gives: tuple[bool, ...]  # the same for each result

    @property
    def base(self) -> "Base":
        return self

    def named(self, operands: Sequence[Any]) -> dict[str, Any]:
        """The formula's own operands, which come first."""
        queries, tables = self.structure.unflatten(operands[: len(self.names)])
        return queries | tables

    def run(self, function: Callable[..., Any], operands: Sequence[Array]) -> list[Array]:
        return list(function(**self.named(operands)))


@dataclass(frozen=True)
class _Derived:
    inner: "Recipe"
    moving: tuple[int, ...]  # among the inner operands

    @property
    def base(self) -> Base:
        return self.inner.base

    def _split(self, function: Callable[..., Any], operands: Sequence[Array]) -> tuple[Any, ...]:
        """The inner recipe as a function of the moving operands, those, and the extra ones."""
        count = len(self.inner.takes)

        def inner(*arrays: Array) -> list[Array]:
            moved = dict(zip(self.moving, arrays, strict=True))
            return self.inner.run(function, [moved.get(i, operands[i]) for i in range(count)])

        return inner, [operands[i] for i in self.moving], list(operands[count:])

    @property
    def _moving_kinds(self) -> tuple[bool, ...]:
        return tuple(self.inner.takes[i] for i in self.moving)


class Push(_Derived):
    """From the inner operands and tangents of the moving ones to tangents of the results."""

    @property
    def takes(self) -> tuple[bool, ...]:
        return self.inner.takes + self._moving_kinds

    @property
    def gives(self) -> tuple[bool, ...]:
        return self.inner.gives

    def run(self, function: Callable[..., Any], operands: Sequence[Array]) -> list[Array]:
        return jax.jvp(*self._split(function, operands))[1]


class Pull(_Derived):
    """From the inner operands and cotangents of the results to those of the moving operands."""

    @property
    def takes(self) -> tuple[bool, ...]:
        return self.inner.takes + self.inner.gives

    @property
    def gives(self) -> tuple[bool, ...]:
        return self._moving_kinds

    def run(self, function: Callable[..., Any], operands: Sequence[Array]) -> list[Array]:
        inner, primals, cotangents = self._split(function, operands)
        return list(jax.vjp(inner, *primals)[1](cotangents))


Recipe = Base | Push | Pull


class Result(NamedTuple):
    """The shape of a result: for each leading axis whether it is summed, and the rest."""

    summed: tuple[bool, ...]
    tail: tuple[int, ...]
    dtype: Any


class Spec(NamedTuple):
    """The primitive's parameter. Every operand has `rank` leading axes, which broadcast."""

    recipe: Recipe
    rank: int
    results: tuple[Result, ...]

    def leading(self, operands: Sequence[Any]) -> tuple[int, ...]:
        """The broadcast shape of the leading axes."""
        lengths = ([a.shape[axis] for a in operands] for axis in range(self.rank))
        return tuple(next((n for n in column if n != 1), 1) for column in lengths)

    def shapes(self, operands: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
        """The whole shape of each result."""
        leading = self.leading(operands)
        return [
            jax.ShapeDtypeStruct(
                (*(1 if s else n for s, n in zip(r.summed, leading, strict=True)), *r.tail), r.dtype
            )
            for r in self.results
        ]
