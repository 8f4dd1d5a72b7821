"""When a program is compiled: choose a kernel, and give it one member and one tile at a time.

A batch axis on which some table varies is an axis of members. Any other is an axis of queries.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jaxfh._engine.operation import Kernel, Params, Workload
from jaxfh._engine.tiling import Tiled, static_size
from jaxfh._engine.unstable import Shaped, Target

TABLE_ENTRIES = 2**17  # in the largest table of a tile of members, so that it stays in the cache


@partial(jax.jit, static_argnums=(0, 2))  # so that a second program need not trace it again
def lower(params: Params, operands: Sequence[Array], target: Target) -> list[Array]:
    """Compute the primitive with ordinary JAX operations."""
    if target.float64:
        operands = [a.astype(jnp.float64) if a.dtype == jnp.float32 else a for a in operands]
    out = _compute(params, operands, target)
    return [a.astype(r.dtype) for a, r in zip(out, params.results, strict=True)]


def _kernel(params: Params, operands: Sequence[Array], work: Workload) -> Kernel:
    """The operation's kernel for this recipe, as a function of a flat list."""
    recipe, op = params.recipe, params.recipe.operation
    named = recipe.named([ShapeDtypeStruct(a.shape[params.rank :], a.dtype) for a in operands])
    if recipe.mode == "vjp" and recipe.inner and recipe.inner.mode == "primal":
        wrt = [recipe.names[i] for i in recipe.argnums]
        if own := op.vjp(work, frozenset(wrt), **named):

            def gradients(arrays: Sequence[Array]) -> list[Array]:
                found = own.function(arrays[len(recipe.names) :], **recipe.named(arrays))
                return [found[name] for name in wrt]

            return Kernel(gradients, own.tile)
    function, tile = (op.forward if recipe.mode == "primal" else op.plain)(work, **named)
    return Kernel(partial(recipe.run, function), tile)


def _with_axes(array: Array, batch: Sequence[int], axes: Sequence[int]) -> Array:
    """An operand with just these of its batch axes, in this order and at full length."""
    array = jnp.moveaxis(array, axes, range(len(axes)))
    array = array.reshape(array.shape[: len(axes)] + array.shape[len(batch) :])
    return jnp.broadcast_to(array, (*(batch[a] for a in axes), *array.shape[len(axes) :]))


def _compute(params: Params, operands: Sequence[Array], target: Target) -> list[Array]:
    recipe, rank, results = params
    batch, shapes = params.batch_shape(operands), params.shapes(operands)
    if math.prod(batch) == 0 or all(math.prod(s.shape) == 0 for s in shapes):
        return [jnp.zeros(s.shape, s.dtype) for s in shapes]

    # Tell the axes of members from those of queries, and choose a kernel for their sizes.
    takes, gives = recipe.query_operands, recipe.query_results
    everything: list[Shaped] = [*operands, *shapes]
    tables = [a for a, is_query in zip(everything, takes + gives, strict=True) if not is_query]
    member_axes = [i for i in range(rank) if any(a.shape[i] != 1 for a in tables)]
    query_axes = [i for i in range(rank) if batch[i] != 1 and i not in member_axes]
    members, queries = ([batch[i] for i in axes] for axes in (member_axes, query_axes))
    mapped = [any(a.shape[i] != 1 for i in member_axes) for a in operands]
    varying = {name for name, varies in zip(recipe.names, mapped, strict=False) if varies}
    shared = bool(members) and varying <= recipe.operation.linear and any(takes)
    counts = static_size(math.prod(queries)), static_size(math.prod(members))
    work = Workload(target.cpu, *counts, shared, target.devices)
    function, tile = _kernel(params, operands, work)

    # Run it on tiles of queries, within tiles of members.
    if queries:
        # A sum over queries is linear in the tangents or cotangents, so they are padded with 0.
        zeros = range(len(recipe.names), len(operands))
        sums = {i: ShapeDtypeStruct(r.tail, r.dtype) for i, r in enumerate(results) if not gives[i]}
        function = partial(Tiled(function, takes, zeros, sums), queries, tile, target.devices)
    if members:
        size = math.inf if shared or tile == math.inf else max(1, tile // min(work.queries, tile))
        if target.cpu and size < math.inf:
            widest = max(1, *(math.prod(a.shape[rank:]) for a in tables))
            size = min(size, max(1, TABLE_ENTRIES // widest))
        function = jax.vmap(function, [[0 if varies else None for varies in mapped]])
        function = partial(Tiled(function, mapped, (), {}), members, size, target.devices)
    kinds = zip(operands, mapped, takes, strict=True)
    out = function([_with_axes(a, batch, member_axes * m + query_axes * q) for a, m, q in kinds])

    # Put the batch axes back in their order, and sum those that an operand was broadcast along.
    finished = []
    for array, is_query, result, shape in zip(out, gives, results, shapes, strict=True):
        axes = member_axes + query_axes * is_query
        array = jnp.moveaxis(array, [axes.index(a) for a in sorted(axes)], range(len(axes)))
        summed = [i for i, axis in enumerate(sorted(axes)) if result.summed[axis]]
        finished.append((array.sum(summed) if summed else array).reshape(shape.shape))
    return finished
