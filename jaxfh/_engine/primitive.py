"""Calling the primitive, and its rules for `jvp`, transposition and `vmap`.

No rule does any arithmetic: `vmap` adds a batch axis, and a derivative wraps the recipe. So a
kernel is chosen for the final shapes and platform, and a gradient keeps only the operands.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._engine import unstable
from jaxfh._engine.arrays import PyTree
from jaxfh._engine.lowering import lower
from jaxfh._engine.operation import Named, Operation, leaf_name
from jaxfh._engine.recipe import Params, Recipe, Result, with_empty, without_empty

ResultsAndTangents = tuple[list[Array], list[Array | None]]  # None is a tangent of 0


def _flatten(op: Operation, queries: Named, data: Named, rank: int) -> tuple[list[Array], Params]:
    """The primitive's operands and its parameter, for arrays that start with `rank` batch axes."""
    of_one_query = jax.tree.map(lambda a: ShapeDtypeStruct(a.shape[rank:], a.dtype), queries | data)
    results = tuple(
        Result(summed=(False,) * rank, tail=result.shape, dtype=result.dtype)
        for result in op.results(**of_one_query)
    )

    with_entries = without_empty(data, rank)
    if jax.tree.leaves((queries, with_entries)):  # the primitive needs at least one operand
        data = with_entries
    paths, treedef = jax.tree.flatten_with_path((queries, data))
    is_query = tuple(path[0].idx == 0 for path, _ in paths)
    recipe = Recipe(
        operation=op,
        treedef=treedef,
        names=tuple(leaf_name(path[1:]) for path, _ in paths),
        query_operands=is_query,
        query_results=(any(is_query),) * len(results),
    )
    return [leaf for _, leaf in paths], Params(recipe=recipe, rank=rank, results=results)


def bind(op: Operation, queries: Named, **data: PyTree) -> list[Array]:
    """The results of an operation, for queries of any common shape."""
    rank = next((a.ndim - op.query_rank for a in jax.tree.leaves(queries)), 0)
    data = jax.tree.map(lambda a: lax.expand_dims(a, range(rank)), data)
    return _bind(*_flatten(op, queries, data, rank))


class JVPCall(NamedTuple):
    """What an operation's own `jvp` rule gets. All arrays start with `rank` batch axes."""

    queries: Named
    data: Named
    tangents: dict[str, Array]  # by the names of the leaves; those that are 0 are left out
    rank: int

    def bind(self, op: Operation, **changed: Array) -> list[Array]:
        """The results of an operation, with some of the data replaced."""
        return _bind(*_flatten(op, self.queries, self.data | changed, self.rank))

    def jvp_in_data(self, op: Operation) -> list[Array]:
        """The tangents of its results at fixed queries; none if no data have a tangent."""
        leaves, params = _flatten(op, self.queries, self.data, self.rank)
        operands = zip(params.recipe.names, params.recipe.query_operands, strict=True)
        tangents = [None if is_query else self.tangents.get(name) for name, is_query in operands]
        if all(tangent is None for tangent in tangents):
            return []
        return _tangents(params, leaves, tangents)


class WithTangents(Operation):
    """An operation with its own rule for tangents. Others get those of their `plain` kernel."""

    def jvp(self, call: JVPCall) -> ResultsAndTangents:
        """The results and their tangents."""
        raise NotImplementedError


def _tangents(params: Params, primals: list[Array], tangents: list[Array | None]) -> list[Array]:
    recipe = params.recipe
    given = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}
    if recipe.inner is None and {recipe.names[i] for i in given} == recipe.operation.linear:
        # The tangent of a linear f(y) is f(dy), for which the fastest kernel serves.
        return _bind([given.get(i, primal) for i, primal in enumerate(primals)], params)
    derivative = params._replace(recipe=recipe.jvp(tuple(given)))
    return _bind([*primals, *given.values()], derivative)


def _jvp(params: Params, primals: list[Array], tangents: list[Array | None]) -> ResultsAndTangents:
    recipe = params.recipe
    if recipe.inner is not None or not isinstance(recipe.operation, WithTangents):
        return _bind(primals, params), [*_tangents(params, primals, tangents)]
    queries, data = jax.tree.unflatten(recipe.treedef, primals)
    named = zip(recipe.names, tangents, strict=True)
    call = JVPCall(
        queries=queries,
        data=with_empty(data, params.rank),
        tangents={name: tangent for name, tangent in named if tangent is not None},
        rank=params.rank,
    )
    return recipe.operation.jvp(call)


def _transposed(recipe: Recipe, linear: list[int]) -> tuple[Recipe, int]:
    """The recipe of the transpose in the `linear` operands, and how many operands it keeps."""
    count = len(recipe.query_operands)
    if recipe.inner is not None:
        point = len(recipe.inner.query_operands)
        if recipe.mode == "jvp" and min(linear) >= point:  # v → J v becomes u → Jᵀ u
            return recipe.inner.vjp(tuple(recipe.argnums[i - point] for i in linear)), point
        if recipe.mode == "vjp" and linear == list(range(point, count)):  # and back again
            return recipe.inner.jvp(recipe.argnums), point
    if recipe.is_linear(set(linear)):  # then the transpose is the VJP at any point, such as 0
        return recipe.vjp(tuple(linear)), count
    raise ValueError(
        "This result of jaxfh is not linear in the argument that is being transposed. It is "
        "linear only in the values together with any slopes, and not with method='adaptive' "
        "or 'monotone' or in an inverse. Use jax.vjp for the transpose of its derivative."
    )


def _transpose(
    params: Params, operands: list[Array | ShapeDtypeStruct], cotangents: list[Array]
) -> list[Array | None]:
    """The cotangents of the operands that are given only as shapes."""
    rank = params.rank
    linear = [i for i, a in enumerate(operands) if isinstance(a, ShapeDtypeStruct)]
    recipe, kept = _transposed(params.recipe, linear)
    point = [
        lax.full(a.shape, 0, a.dtype) if isinstance(a, ShapeDtypeStruct) else a
        for a in operands[:kept]
    ]

    # The transpose of broadcasting along a batch axis is a sum over it.
    results = []
    for i in linear:
        shape = operands[i].shape
        summed = tuple(n == 1 for n in shape[:rank])
        results.append(Result(summed=summed, tail=shape[rank:], dtype=operands[i].dtype))
    transposed = Params(recipe=recipe, rank=rank, results=tuple(results))
    by_operand = dict(zip(linear, _bind([*point, *cotangents], transposed), strict=True))
    return [by_operand.get(i) for i in range(len(operands))]


def _batch(params: Params, operands: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """One more batch axis in front, which has length 1 on an operand that is not mapped."""
    operands = [
        lax.expand_dims(operand, [0]) if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    results = tuple(result._replace(summed=(False, *result.summed)) for result in params.results)
    return _bind(operands, params._replace(rank=params.rank + 1, results=results))


_bind = unstable.define(
    "jaxfh",
    shapes=Params.shapes,
    lowering=lower,
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
    wants_float64=lambda params: params.recipe.operation.in_float64,
)
