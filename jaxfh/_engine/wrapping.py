"""Ordinary functions as operations, for code that needs no kernels of its own."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
from jax import Array, ShapeDtypeStruct

from jaxfh._engine import unstable
from jaxfh._engine.arrays import PyTree
from jaxfh._engine.operation import Kernel, Named, Operation, Workload
from jaxfh._engine.primitive import bind
from jaxfh._engine.sizes import matrix_tile


@dataclass(frozen=True, kw_only=True)
class _Function(Operation):
    function: Callable[..., Sequence[Array]]
    static: tuple[Hashable, ...]
    linear_in: tuple[str, ...]
    width: int | None = None

    def is_linear(self, names: set[str]) -> bool:
        return all(name.startswith(self.linear_in) for name in names)

    def plain(self, work: Workload, **_: object) -> Kernel:
        tile = math.inf if self.width is None else matrix_tile(self.width, work.cpu)
        return Kernel(partial(self.function, *self.static), tile)


def as_primitive(
    function: Callable[..., Sequence[Array]],
    *static: Hashable,
    queries: Named | None = None,
    width: int | None = None,
    linear: tuple[str, ...] = (),
    **data: PyTree,
) -> list[Array]:
    """`function(*static, **queries, **data)` as one operation, whatever it holds.

    It need not know of `shard_map`, and `jax.linear_transpose` accepts it in the data that are
    named as `linear`. If each query takes about `width` numbers of working memory, the queries
    are given to it in tiles.
    """
    operation = _Function(function=function, static=static, linear_in=linear, width=width)
    return bind(operation, queries or {}, **data)


@partial(jax.jit, static_argnums=(0, 1))  # so that its shapes and its kernel share one trace
def _called(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], **data: PyTree
) -> PyTree:
    return function(*static, **data)


@dataclass(frozen=True, kw_only=True)
class _Solver(_Function):
    wide: bool

    @property
    def in_float64(self) -> bool:
        return self.wide

    def _kernel(self, differentiable: bool) -> Kernel:
        return Kernel(partial(_called, self.function, (*self.static, differentiable)))

    def results(self, **data: PyTree) -> list[ShapeDtypeStruct]:
        with unstable.own_settings(data):
            return jax.eval_shape(self._kernel(differentiable=False).function, **data)

    def plain(self, work: Workload, **_: object) -> Kernel:
        return self._kernel(differentiable=True)

    def forward(self, work: Workload, **_: object) -> Kernel:
        return self._kernel(differentiable=False)


def as_solver(
    function: Callable[..., Sequence[Array]],
    *static: Hashable,
    wide: bool = False,
    linear: tuple[str, ...] = (),
    **data: PyTree,
) -> list[Array]:
    """`as_primitive` for `function(*static, differentiable, **data)`, in float64 if `wide`.

    Unless it is told to be differentiable, it may skip what only derivatives need.
    """
    operation = _Solver(function=function, static=static, linear_in=linear, wide=wide)
    return bind(operation, {}, **data)


@dataclass(frozen=True)
class _Unbatched(Operation):
    function: Callable[..., PyTree]

    def plain(self, work: Workload, **_: object) -> Kernel:
        def leaves(arrays: Sequence[PyTree]) -> list[Array]:
            return jax.tree.leaves(self.function(*arrays))

        return Kernel(leaves, tile=1 if work.cpu else math.inf)


def one_at_a_time(function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
    """`function(*operands)`, which under `vmap` gets one member at a time on the CPU.

    So a loop or a branch that only some members need costs the others nothing. Every call of
    LAPACK needs this too. A batched one blocks its thread until other threads have done its work,
    and as many such calls at once as there are cores would wait for each other for ever.
    """
    function = jax.jit(function)  # so that its shapes and its kernel share one trace
    structure = jax.tree.structure(jax.eval_shape(function, *operands))
    return jax.tree.unflatten(structure, bind(_Unbatched(function), {}, arrays=operands))
