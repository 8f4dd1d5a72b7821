"""Calling the primitive, and its rules for `jvp`, transposition and `vmap`.

No rule does any arithmetic: `vmap` adds a batch axis, and a derivative wraps the recipe. So a
kernel is chosen for the final shapes and platform, and a gradient keeps only the operands.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._engine import unstable
from jaxfh._engine.lowering import lower
from jaxfh._engine.operation import (
    Kernel,
    Named,
    Operation,
    Params,
    Recipe,
    Result,
    Workload,
    leaf_name,
    with_empty,
    without_empty,
)
from jaxfh._engine.pytrees import PyTree
from jaxfh._engine.sizes import matrix_tile


def _flatten(op: Operation, queries: Named, tables: Named, rank: int) -> tuple[list[Array], Params]:
    bare = jax.tree.map(lambda a: ShapeDtypeStruct(a.shape[rank:], a.dtype), queries | tables)
    results = [Result((False,) * rank, r.shape, r.dtype) for r in op.results(**bare)]

    filled = without_empty(tables, rank)
    if jax.tree.leaves((queries, filled)):  # the primitive needs at least one operand
        tables = filled
    treedef: Any
    paths, treedef = jax.tree.flatten_with_path((queries, tables))
    leaves = [leaf for _, leaf in paths]
    names = tuple(leaf_name(path[1:]) for path, _ in paths)
    is_query = tuple(path[0].idx == 0 for path, _ in paths)
    recipe = Recipe(op, treedef, names, is_query, (any(is_query),) * len(results))
    return leaves, Params(recipe, rank, tuple(results))


def bind(op: Operation, queries: Named, **tables: PyTree) -> list[Array]:
    """The results of an operation, for queries of any common shape."""
    rank = next((a.ndim for a in jax.tree.leaves(queries)), 0)
    tables = jax.tree.map(lambda a: lax.expand_dims(a, range(rank)), tables)
    return _bind(*_flatten(op, queries, tables, rank))


class JVPCall(NamedTuple):
    """What an operation's own `jvp` rule gets. All arrays start with `rank` batch axes."""

    queries: Named
    data: Named
    tangents: dict[str, Array]  # by the names of the leaves; those that are 0 are left out
    rank: int

    def bind(self, op: Operation, **changed: Array) -> list[Array]:
        """The results of an operation, with some operands replaced or some queries added."""
        tables = {name: changed.pop(name, table) for name, table in self.data.items()}
        return _bind(*_flatten(op, self.queries | changed, tables, self.rank))

    def jvp_in_data(self, op: Operation, **queries: Array) -> list[Array]:
        """The tangents of its results at fixed queries; none if no table has a tangent."""
        leaves, params = _flatten(op, self.queries | queries, self.data, self.rank)
        named = zip(params.recipe.names, params.recipe.query_operands, strict=True)
        tangents = [None if is_query else self.tangents.get(name) for name, is_query in named]
        return _tangents(params, leaves, tangents) if any(t is not None for t in tangents) else []


ResultsAndTangents = tuple[list[Array], list[Array | None]]


class WithTangents(Operation):
    """An operation with its own rule for tangents. Others get those of their `plain` kernel."""

    def jvp(self, call: JVPCall) -> ResultsAndTangents:
        """The results and their tangents."""
        raise NotImplementedError


def _tangents(params: Params, primals: list[Array], tangents: list[Array | None]) -> list[Array]:
    recipe, given = params.recipe, {i: t for i, t in enumerate(tangents) if t is not None}
    if recipe.inner is None and {recipe.names[i] for i in given} == recipe.operation.linear:
        return _bind([given.get(i, a) for i, a in enumerate(primals)], params)
    return _bind([*primals, *given.values()], params._replace(recipe=recipe.jvp(tuple(given))))


def _jvp(params: Params, primals: list[Array], tangents: list[Array | None]) -> ResultsAndTangents:
    if (recipe := params.recipe).inner is None and isinstance(recipe.operation, WithTangents):
        given = {n: t for n, t in zip(recipe.names, tangents, strict=True) if t is not None}
        queries, tables = recipe.treedef.unflatten(primals)
        tables = with_empty(tables, params.rank)
        return recipe.operation.jvp(JVPCall(queries, tables, given, params.rank))
    return _bind(primals, params), [*_tangents(params, primals, tangents)]


def _transpose(params: Params, operands: list[Any], cotangents: list[Array]) -> list[Array | None]:
    recipe, rank, _ = params
    linear = [i for i, a in enumerate(operands) if isinstance(a, ShapeDtypeStruct)]
    inner = recipe.inner or recipe
    count = len(inner.query_operands)
    if recipe.mode == "jvp" and min(linear) >= count:
        transposed = inner.vjp(tuple(recipe.argnums[i - count] for i in linear))
    elif recipe.mode == "vjp" and linear == list(range(count, len(operands))):
        transposed = inner.jvp(recipe.argnums)
    elif recipe.is_linear(set(linear)):  # then the transpose is the VJP at any point, such as 0
        transposed, count = recipe.vjp(tuple(linear)), len(operands)
    else:
        raise ValueError(
            "This result of jaxfh is not linear in the argument that is being transposed. It is "
            "linear only in the values together with any slopes, and not with method='adaptive' "
            "or 'monotone' or in an inverse. Use jax.vjp for the transpose of its derivative."
        )
    point = [lax.full(a.shape, 0, a.dtype) if i in linear else a for i, a in enumerate(operands)]
    shapes = ((operands[i].shape, operands[i].dtype) for i in linear)
    results = tuple(Result(tuple(n == 1 for n in s[:rank]), s[rank:], kind) for s, kind in shapes)
    out = _bind([*point[:count], *cotangents], Params(transposed, rank, results))
    found = dict(zip(linear, out, strict=True))
    return [found.get(i) for i in range(len(operands))]


def _batch(params: Params, operands: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    pairs = zip(operands, axes, strict=True)
    operands = [lax.expand_dims(a, [0]) if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs]
    results = tuple(r._replace(summed=(False, *r.summed)) for r in params.results)
    return _bind(operands, Params(params.recipe, params.rank + 1, results))


_bind = unstable.define(
    "jaxfh",
    shapes=Params.shapes,
    lowering=lower,
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
    wants_float64=lambda params: params.recipe.operation.in_float64,
)


@dataclass(frozen=True)
class _Function(Operation):
    function: Callable[..., Sequence[Array]]
    static: tuple[Hashable, ...]
    width: int | None
    linear_in: tuple[str, ...]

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
    **tables: PyTree,
) -> list[Array]:
    """`function(*static, **queries, **tables)` as one operation, whatever it holds.

    It need not know of `shard_map`, and `jax.linear_transpose` accepts it in the tables that are
    named as `linear`. If each query takes about `width` numbers of working memory, the queries
    are given to it in tiles.
    """
    return bind(_Function(function, static, width, linear), queries or {}, **tables)


@partial(jax.jit, static_argnums=(0, 1))  # so that its shapes and its kernel share one trace
def _called(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], **tables: PyTree
) -> PyTree:
    return function(*static, **tables)


@dataclass(frozen=True)
class _Solver(_Function):
    wide: bool

    @property
    def in_float64(self) -> bool:
        return self.wide

    def results(self, **tables: PyTree) -> list[ShapeDtypeStruct]:
        with unstable.own_settings(tables):
            return jax.eval_shape(self.forward(Workload(False, 1, 1)).function, **tables)

    def plain(self, work: Workload, **_: object) -> Kernel:
        return Kernel(partial(_called, self.function, (*self.static, True)))

    def forward(self, work: Workload, **_: object) -> Kernel:
        return Kernel(partial(_called, self.function, (*self.static, False)))


def as_solver(
    function: Callable[..., Sequence[Array]],
    *static: Hashable,
    wide: bool = False,
    linear: tuple[str, ...] = (),
    **tables: PyTree,
) -> list[Array]:
    """`as_primitive` for `function(*static, differentiable, **tables)`, in float64 if `wide`.

    Unless it is told to be differentiable, it may skip what only derivatives need.
    """
    return bind(_Solver(function, static, None, linear, wide), {}, **tables)


@dataclass(frozen=True)
class _Unbatched(Operation):
    function: Callable[..., PyTree]

    def plain(self, work: Workload, **_: object) -> Kernel:
        def leaves(arrays: Sequence[PyTree]) -> list[Array]:
            return jax.tree.leaves(self.function(*arrays))

        return Kernel(leaves, 1 if work.cpu else math.inf)


def one_at_a_time(function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
    """`function(*operands)`, which under `vmap` gets one member at a time on the CPU.

    So a loop or a branch that only some members need costs the others nothing.
    """
    function = jax.jit(function)  # so that its shapes and its kernel share one trace
    structure = jax.tree.structure(jax.eval_shape(function, *operands))
    return jax.tree.unflatten(structure, bind(_Unbatched(function), {}, arrays=operands))


def linalg(function: Callable[..., Array], *arrays: Array) -> Array:
    """A factorisation or a solve, which under `vmap` gets one matrix at a time on the CPU.

    There a batched call of LAPACK blocks its thread until other threads have done its work.
    As many such calls at once as there are cores would wait for each other for ever.
    """
    return bind(_Unbatched(function), {}, arrays=arrays)[0]
