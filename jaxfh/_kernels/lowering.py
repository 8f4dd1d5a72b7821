"""From the primitive's broadcast operands to a kernel's: one table, and a tile of queries.

A leading axis on which some table varies is an axis of members; any other is one of queries.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfh._jax.unstable import Target
from jaxfh._kernels import sizes
from jaxfh._kernels.recipes import Base, Plan, Pull, Spec, Work
from jaxfh._kernels.tiling import Function, from_blocks, in_tiles, known, to_blocks


def _plan(spec: Spec, operands: Sequence[Array], work: Work) -> Plan:
    """The function of one member's list of operands."""
    recipe, base = spec.recipe, spec.recipe.base
    named = base.named([jax.ShapeDtypeStruct(a.shape[spec.rank :], a.dtype) for a in operands])
    if isinstance(recipe, Pull) and isinstance(recipe.inner, Base):
        wrt = [base.names[i] for i in recipe.moving]
        if tuned := base.formula.backward(work, frozenset(wrt), **named):

            def gradients(arrays: Sequence[Array]) -> list[Array]:
                found = tuned.function(arrays[len(base.names) :], **base.named(arrays))
                return [found[name] for name in wrt]

            return Plan(gradients, tuned.tile)
    plan = (base.formula.forward if recipe is base else base.formula.plain)(work, **named)
    return Plan(partial(recipe.run, plan.function), plan.tile)


def _spread(
    function: Function,
    operands: Sequence[Array],
    shape: Sequence[int],
    devices: int,
    size: float,
    rows: Sequence[bool],
    zeros: Sequence[bool],
    summed: Sequence[Any],
) -> list[Array]:
    """`in_tiles` for rows that have any `shape`, and may be sharded."""
    blocks = [1 if known(n) == math.inf else math.gcd(n, devices) for n in shape]
    split, axes = sum(b > 1 for b in blocks), [0 if has else None for has in rows]
    if size < math.inf:
        size = max(1, size // max(1, math.prod(blocks) // devices))
    tiled: Any = partial(in_tiles, function, size=size, rows=rows, zeros=zeros, summed=summed)
    for _ in range(split):
        tiled = jax.vmap(tiled, [axes])
    out = tiled([to_blocks(a, blocks) if has else a for a, has in zip(operands, rows, strict=True)])
    return [
        from_blocks(a, blocks, shape) if s is None else a.sum(range(split))
        for a, s in zip(out, summed, strict=True)
    ]


def _arranged(array: Array, leading: Sequence[int], axes: Sequence[int]) -> Array:
    """An operand with just these leading axes, in this order and at full length."""
    rank = len(leading)
    array = jnp.moveaxis(array, axes, range(len(axes)))
    array = array.reshape(array.shape[: len(axes)] + array.shape[rank:])
    return jnp.broadcast_to(array, (*(leading[a] for a in axes), *array.shape[len(axes) :]))


@partial(jax.jit, static_argnums=(0, 2))  # so that a second program need not trace it again
def lower(spec: Spec, operands: Sequence[Array], target: Target) -> list[Array]:
    """Compute the primitive."""
    if not target.float64:
        return _compute(spec, operands, target)
    wide = [a.astype(jnp.float64) if a.dtype == jnp.float32 else a for a in operands]
    out = _compute(spec, wide, target)
    return [a.astype(r.dtype) for a, r in zip(out, spec.results, strict=True)]


def _compute(spec: Spec, operands: Sequence[Array], target: Target) -> list[Array]:
    recipe, base, rank = spec.recipe, spec.recipe.base, spec.rank
    leading, shapes = spec.leading(operands), spec.shapes(operands)
    if math.prod(leading) == 0 or all(math.prod(s.shape) == 0 for s in shapes):
        return [jnp.zeros(s.shape, s.dtype) for s in shapes]
    kinds = zip([*operands, *shapes], recipe.takes + recipe.gives, strict=True)
    tables: list[Any] = [a for a, is_query in kinds if not is_query]
    member_axes = [i for i in range(rank) if any(a.shape[i] != 1 for a in tables)]
    query_axes = [i for i in range(rank) if leading[i] != 1 and i not in member_axes]
    members, queries = ([leading[i] for i in axes] for axes in (member_axes, query_axes))

    mapped = [any(a.shape[i] != 1 for i in member_axes) for a in operands]
    varying = {name for name, varies in zip(base.names, mapped, strict=False) if varies}
    shared = bool(members) and varying <= base.formula.linear and any(recipe.takes)
    work = Work(
        target.cpu, known(math.prod(queries)), known(math.prod(members)), shared, target.devices
    )
    function, tile = _plan(spec, operands, work)

    def one_member(arrays: Sequence[Array]) -> Sequence[Array]:
        if not queries:
            return function(arrays)
        # Any sum over queries is linear in a tangent or a cotangent, so padding adds nothing.
        zeros = [i >= len(base.names) for i in range(len(arrays))]
        summed = [
            None if is_query else jax.ShapeDtypeStruct(r.tail, r.dtype)
            for r, is_query in zip(spec.results, recipe.gives, strict=True)
        ]
        return _spread(function, arrays, queries, target.devices, tile, recipe.takes, zeros, summed)

    arrays = [
        _arranged(a, leading, member_axes * varies + query_axes * is_query)
        for a, varies, is_query in zip(operands, mapped, recipe.takes, strict=True)
    ]
    if members:
        size = math.inf if shared or tile == math.inf else max(1, tile // min(work.queries, tile))
        if target.cpu and size < math.inf:
            widest = max(1, *(math.prod(a.shape[rank:]) for a in tables))
            size = min(size, max(1, sizes.TABLE_ENTRIES // widest))
        batched = jax.vmap(one_member, [[0 if varies else None for varies in mapped]])
        nothing = [False] * len(arrays), [None] * len(shapes)
        out = _spread(batched, arrays, members, target.devices, size, mapped, *nothing)
    else:
        out = list(one_member(arrays))

    finished = []
    for array, is_query, result, shape in zip(out, recipe.gives, spec.results, shapes, strict=True):
        axes = member_axes + query_axes * is_query
        array = jnp.moveaxis(array, [axes.index(a) for a in sorted(axes)], range(len(axes)))
        summed = [i for i, axis in enumerate(sorted(axes)) if result.summed[axis]]
        finished.append((array.sum(summed) if summed else array).reshape(shape.shape))
    return finished
