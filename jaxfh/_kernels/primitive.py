"""The library's one primitive, which defers every choice until the program is compiled.

`vmap` only adds a leading axis, and differentiation only lengthens the recipe. So a kernel is
chosen for the final shapes and platform, and a gradient keeps nothing but the operands.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._jax import unstable
from jaxfh._kernels.lowering import lower
from jaxfh._kernels.recipes import Base, Formula, Plan, Pull, Push, Result, Spec, Work
from jaxfh._kernels.tiling import matrix_tile


def _flatten(formula: Formula, queries: Any, tables: Any, rank: int) -> tuple[list[Array], Spec]:
    structure: Any
    paths, structure = jax.tree.flatten_with_path((queries, tables))
    leaves = [leaf for _, leaf in paths]
    names = tuple(jax.tree_util.keystr(path[1:], simple=True, separator=".") for path, _ in paths)
    takes = tuple(path[0].idx == 0 for path, _ in paths)
    bare = structure.unflatten([jax.ShapeDtypeStruct(a.shape[rank:], a.dtype) for a in leaves])
    results = [
        Result((False,) * rank, r.shape, r.dtype) for r in formula.results(**bare[0], **bare[1])
    ]
    base = Base(formula, structure, names, takes, (any(takes),) * len(results))
    return leaves, Spec(base, rank, tuple(results))


def pointwise(formula: Formula, queries: dict[str, Any], **tables: Any) -> list[Array]:
    """The results of a formula, for queries of any common shape."""
    rank = next((a.ndim for a in jax.tree.leaves(queries)), 0)
    tables = jax.tree.map(lambda a: lax.expand_dims(a, range(rank)), tables)
    return _bind(*_flatten(formula, queries, tables, rank))


@dataclass(frozen=True)
class _Sealed(Formula):
    function: Callable[..., Sequence[Array]]
    static: tuple[Any, ...]
    width: int | None

    def plain(self, work: Work, **operands: Any) -> Plan:
        tile = math.inf if self.width is None else matrix_tile(self.width, work.cpu)
        return Plan(lambda **named: list(self.function(*self.static, **named)), tile)


def sealed(
    function: Callable[..., Sequence[Array]],
    *static: Any,
    queries: dict[str, Any] | None = None,
    width: int | None = None,
    **tables: Any,
) -> list[Array]:
    """`function(*static, **queries, **tables)` as one operation, whatever it holds.

    `jax.linear_transpose` then takes it for linear, and it need not know of `shard_map`. If
    each query takes about `width` numbers of working memory, they are given in tiles.
    """
    return pointwise(_Sealed(function, static, width), queries or {}, **tables)


class Call(NamedTuple):
    """What a formula's own `jvp` gets. All arrays have the primitive's leading axes."""

    queries: dict[str, Any]
    tables: dict[str, Any]
    tangents: dict[str, Array]  # by the names of the leaves that move
    rank: int

    def apply(self, formula: Formula, **changed: Any) -> list[Array]:
        """The results of a formula, with some queries added or some operands replaced."""
        tables = {name: changed.pop(name, table) for name, table in self.tables.items()}
        return _bind(*_flatten(formula, self.queries | changed, tables, self.rank))

    def through_tables(self, formula: Formula, **queries: Any) -> list[Array] | None:
        """The share of the tables in the tangents of a formula's results."""
        leaves, spec = _flatten(formula, self.queries | queries, self.tables, self.rank)
        base = spec.recipe.base
        named = zip(base.names, base.takes, strict=True)
        tangents = [None if is_query else self.tangents.get(name) for name, is_query in named]
        return _push(spec, leaves, tangents) if any(t is not None for t in tangents) else None


def _push(spec: Spec, primals: Sequence[Array], tangents: Sequence[Any]) -> list[Array]:
    recipe, moved = spec.recipe, {i: t for i, t in enumerate(tangents) if t is not None}
    if isinstance(recipe, Base) and {recipe.names[i] for i in moved} == recipe.formula.linear:
        return _bind([moved.get(i, a) for i, a in enumerate(primals)], spec)
    return _bind([*primals, *moved.values()], spec._replace(recipe=Push(recipe, tuple(moved))))


def _jvp(spec: Spec, primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
    recipe = spec.recipe
    if isinstance(recipe, Base):
        moved = {n: t for n, t in zip(recipe.names, tangents, strict=True) if t is not None}
        queries, tables = recipe.structure.unflatten(primals)
        own = recipe.formula.jvp(Call(queries, tables, moved, spec.rank))
        if own is not None:
            return own
    return _bind(primals, spec), _push(spec, primals, tangents)


def _transpose(spec: Spec, operands: Sequence[Any], cotangents: list[Array]) -> list[Array | None]:
    recipe = spec.recipe
    linear = [i for i, a in enumerate(operands) if isinstance(a, jax.ShapeDtypeStruct)]
    count = len(operands) if isinstance(recipe, Base) else len(recipe.inner.takes)
    transposed: Pull | Push
    if isinstance(recipe, Push) and min(linear) >= count:
        transposed = Pull(recipe.inner, tuple(recipe.moving[i - count] for i in linear))
    elif isinstance(recipe, Pull) and linear == list(range(count, len(operands))):
        transposed = Push(recipe.inner, recipe.moving)
    else:  # the transpose of a linear function is its pullback anywhere, as at 0
        transposed, count = Pull(recipe, tuple(linear)), len(operands)
    known = [
        lax.full(a.shape, 0, a.dtype) if i in linear else a for i, a in enumerate(operands[:count])
    ]
    results = [
        Result(tuple(n == 1 for n in a.shape[: spec.rank]), a.shape[spec.rank :], a.dtype)
        for a in (operands[i] for i in linear)
    ]
    out = _bind([*known, *cotangents], Spec(transposed, spec.rank, tuple(results)))
    found = dict(zip(linear, out, strict=True))
    return [found.get(i) for i in range(len(operands))]


def _batch(spec: Spec, operands: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    operands = [
        lax.expand_dims(a, [0]) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(operands, axes, strict=True)
    ]
    results = tuple(r._replace(summed=(False, *r.summed)) for r in spec.results)
    return _bind(operands, Spec(spec.recipe, spec.rank + 1, results))


_bind = unstable.define(
    "jaxfh",
    shapes=Spec.shapes,
    lowering=lower,
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
    wants_float64=lambda spec: spec.recipe.base.formula.in_float64,
)
