"""Plain functions as operations of the primitive, for work that needs no kernel of its own."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
from jax import Array

from jaxfh._jax.pytrees import PyTree
from jaxfh._kernels.sizes import matrix_tile
from jaxfh._primitive import Kernel, Operation, Workload, bind
from jaxfh._primitive.tiling import Tiling, threaded_scan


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
    queries: dict[str, PyTree] | None = None,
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


@dataclass(frozen=True)
class _Unbatched(Operation):
    function: Callable[..., Array]

    def plain(self, work: Workload, **_: object) -> Kernel:
        return Kernel(lambda arrays: [self.function(*arrays)], 1 if work.cpu else math.inf)


def linalg(function: Callable[..., Array], *arrays: Array) -> Array:
    """A factorisation or a solve, which under `vmap` gets one matrix at a time on the CPU.

    There a batched call of LAPACK blocks its thread until other threads have done its work.
    As many such calls at once as there are cores would wait for each other for ever.
    """
    return bind(_Unbatched(function), {}, arrays=arrays)[0]


def fold_rows(
    absorb: Callable[..., Array], state: Array, weight: Array, *rest: Array | None, size: int
) -> Array:
    """`state = absorb(state, weight, *rest)` for tiles of about `size` rows; padding weighs 0."""
    tiling = Tiling.plan(weight.shape[0], size)
    tiles = [tiling.split(weight, zeros=True), *jax.tree.map(tiling.split, rest)]
    return threaded_scan(lambda state, tile: (absorb(state, *tile), None), state, tiles)[0]
