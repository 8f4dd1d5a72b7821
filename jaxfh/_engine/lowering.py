"""When a program is compiled: choose a kernel, and give it one member and one tile at a time.

Each `vmap` has given every operand one more leading batch axis. If some data vary along such an
axis, it is an axis of members. Any other is an axis of queries. So a call runs as

    for each tile of members:
        vmap over those members:
            for each tile of queries:
                kernel(queries, data)
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxfh._engine import sizes
from jaxfh._engine.arrays import static_size
from jaxfh._engine.operation import Kernel, Workload
from jaxfh._engine.recipe import Params, Recipe, Result
from jaxfh._engine.tiling import Tiled
from jaxfh._engine.unstable import Shaped, Target

_Function = Callable[[list[Array]], Sequence[Array]]  # from operands to results


class _Batch(NamedTuple):
    """The batch axes of a call, sorted into those of members and those of queries."""

    shape: tuple[int, ...]
    member_axes: list[int]
    query_axes: list[int]

    @classmethod
    def of(cls, shape: tuple[int, ...], data: Sequence[Shaped]) -> Self:
        axes = range(len(shape))
        member_axes = [i for i in axes if any(array.shape[i] != 1 for array in data)]
        query_axes = [i for i in axes if shape[i] != 1 and i not in member_axes]
        return cls(shape=shape, member_axes=member_axes, query_axes=query_axes)

    @property
    def members(self) -> list[int]:
        return [self.shape[i] for i in self.member_axes]

    @property
    def queries(self) -> list[int]:
        return [self.shape[i] for i in self.query_axes]

    def differs_between_members(self, operand: Array) -> bool:
        return any(operand.shape[i] != 1 for i in self.member_axes)

    def arranged(self, operand: Array, is_query: bool) -> Array:
        """An operand with just the batch axes that it needs: those of members, then of queries."""
        axes = []
        if self.differs_between_members(operand):
            axes += self.member_axes
        if is_query:
            axes += self.query_axes
        tail = operand.shape[len(self.shape) :]
        operand = jnp.moveaxis(operand, axes, range(len(axes)))
        operand = operand.reshape(operand.shape[: len(axes)] + tail)  # the others have length 1
        return jnp.broadcast_to(operand, (*(self.shape[i] for i in axes), *tail))

    def restored(self, array: Array, is_query: bool, result: Result) -> Array:
        """A result with its batch axes back in their order.

        A gradient is summed over the axes along which its operand was broadcast.
        """
        axes = self.member_axes + self.query_axes if is_query else self.member_axes
        in_order = sorted(axes)
        array = jnp.moveaxis(array, [axes.index(axis) for axis in in_order], range(len(axes)))
        summed = [i for i, axis in enumerate(in_order) if result.summed[axis]]
        return array.sum(summed) if summed else array


def _working(dtype: np.dtype, target: Target) -> np.dtype:
    """The dtype in which a kernel holds an operand or a result."""
    return np.dtype(np.float64) if target.float64 and dtype == np.float32 else dtype


def _workload(recipe: Recipe, operands: Sequence[Array], batch: _Batch, target: Target) -> Workload:
    """The sizes by which the operation chooses a kernel."""
    own = zip(recipe.names, operands, strict=False)  # tangents and cotangents have no names
    differing = {name for name, operand in own if batch.differs_between_members(operand)}
    only_linear_differ = bool(batch.members) and differing <= recipe.operation.linear
    return Workload(
        cpu=target.cpu,
        queries=static_size(math.prod(batch.queries)),
        members=static_size(math.prod(batch.members)),
        shared=only_linear_differ and any(recipe.query_operands),
        devices=target.devices,
    )


def _kernel(params: Params, operands: Sequence[Array], work: Workload) -> Kernel:
    """The operation's kernel for this recipe, as a function of a flat list."""
    recipe = params.recipe
    operation = recipe.operation
    shapes = recipe.named([ShapeDtypeStruct(a.shape[params.rank :], a.dtype) for a in operands])

    if recipe.is_first_gradient:
        wrt = [recipe.names[i] for i in recipe.argnums]
        own = operation.vjp(work, frozenset(wrt), **shapes)
        if own is not None:

            def gradients(arrays: Sequence[Array]) -> list[Array]:
                cotangents = arrays[len(recipe.names) :]
                by_name = own.function(cotangents, **recipe.named(arrays))
                return [by_name[name] for name in wrt]

            return Kernel(gradients, own.tile)

    # Any other derivative is left to JAX, which needs the plain kernel.
    choose = operation.forward if recipe.mode == "primal" else operation.plain
    kernel = choose(work, **shapes)
    return Kernel(partial(recipe.run, kernel.function), kernel.tile)


def _over_queries(kernel: Kernel, params: Params, batch: _Batch, target: Target) -> _Function:
    """The kernel's function for all the queries of one member."""
    recipe = params.recipe
    # A result that is no query is a sum over them. That is linear in the tangents or cotangents,
    # so padding those with 0 leaves it as it is.
    tangents = range(len(recipe.names), len(recipe.query_operands))
    sums = {
        i: ShapeDtypeStruct(result.tail, _working(result.dtype, target))
        for i, result in enumerate(params.results)
        if not recipe.query_results[i]
    }
    return Tiled(
        function=kernel.function,
        has_rows=recipe.query_operands,
        shape=batch.queries,
        size=kernel.tile,
        target=target,
        zeros=tangents,
        sums=sums,
    )


def _members_per_tile(tile: float, work: Workload, widest: int) -> float:
    """As many as fill a `tile` with their queries. Each has data of up to `widest` entries."""
    if work.shared or tile == math.inf:
        return math.inf
    members = max(1, tile // min(work.queries, tile))
    if work.cpu:  # the data must stay in the cache too
        members = min(members, max(1, sizes.DATA_ENTRIES // widest))
    return members


def _for_members(function: _Function, differs: Sequence[bool], alone: bool) -> _Function:
    """`vmap`. A kernel that takes each member `alone` is spared it, and so keeps its branches."""

    def run(operands: list[Array]) -> Sequence[Array]:
        members = static_size(operands[differs.index(True)].shape[0])
        if alone and members == 1:
            pairs = zip(operands, differs, strict=True)
            results = function([a[0] if own else a for a, own in pairs])
            return [result[None] for result in results]
        return jax.vmap(function, [[0 if own else None for own in differs]])(operands)

    return run


def _compute(params: Params, operands: Sequence[Array], target: Target) -> list[Array]:
    recipe = params.recipe
    batch_shape = params.batch_shape(operands)
    shapes = params.shapes(operands)
    if math.prod(batch_shape) == 0 or all(math.prod(s.shape) == 0 for s in shapes):
        return [jnp.zeros(s.shape, s.dtype) for s in shapes]

    # A gradient in data has an entry for each member, so results count as well as operands.
    everything: list[Shaped] = [*operands, *shapes]
    is_query = recipe.query_operands + recipe.query_results
    data = [array for array, query in zip(everything, is_query, strict=True) if not query]
    batch = _Batch.of(batch_shape, data)
    work = _workload(recipe, operands, batch, target)
    kernel = _kernel(params, operands, work)

    function = _over_queries(kernel, params, batch, target) if batch.queries else kernel.function
    if batch.members:
        differs = [batch.differs_between_members(operand) for operand in operands]
        widest = max(1, *(math.prod(array.shape[params.rank :]) for array in data))
        function = Tiled(
            function=_for_members(function, differs, alone=kernel.tile == 1),
            has_rows=differs,
            shape=batch.members,
            size=_members_per_tile(kernel.tile, work, widest),
            target=target,
        )

    results = function(list(map(batch.arranged, operands, recipe.query_operands)))
    results = map(batch.restored, results, recipe.query_results, params.results)
    return [result.reshape(s.shape) for result, s in zip(results, shapes, strict=True)]


@partial(jax.jit, static_argnums=(0, 2))  # so that a second program need not trace it again
def lower(params: Params, operands: Sequence[Array], target: Target) -> list[Array]:
    """Compute the primitive with ordinary JAX operations."""
    operands = [a.astype(_working(a.dtype, target)) for a in operands]
    results = _compute(params, operands, target)
    return [a.astype(r.dtype) for a, r in zip(results, params.results, strict=True)]
