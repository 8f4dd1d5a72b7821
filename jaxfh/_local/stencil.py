"""What the nodes alone say of each piece, as small matrices. Grids and bases are read by them.

A piece depends on some consecutive slots. Comb c is the values that are 1 in the slots c,
c + width, … and else 0. So on any piece, whatever is linear in y shows the factor of one slot.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.tree_util import Partial

from jaxfh._axes.axis import Axis
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import sizes
from jaxfh._engine.arrays import A, constant, dot, namespace, shifted, take
from jaxfh._engine.operation import Kernel, Operation, Workload
from jaxfh._engine.primitive import bind
from jaxfh._engine.pytrees import STATIC, PyTree
from jaxfh._local import joining, taylor
from jaxfh._local.joining import NEIGHBOURS, Rule
from jaxfh._local.taylor import Centres, Nodes, Runs
from jaxfh._pieces.band import Band, Kind, Spacing, Window


def _combs(x: A, d: int, spare: int) -> tuple[A, A, A]:
    """The combs, each piece's first slot, and the comb that has each of its slots.

    A piece takes the windows of degree d of its own nodes and of some `spare` ones to each side.
    The first piece of a run also has the slot before it, and the last one that after it.
    """
    xp, width, runs = namespace(x), min(d + 2 + 2 * spare, len(x)), Runs.of(constant(x)[:, None], d)
    slot, lead = xp.arange(len(x), dtype=np.int32), spare or (runs.before == 0).astype(np.int32)
    first = taylor.windows(slot[:, None], runs, d).first - lead
    start = xp.clip(first[:-1, 0], 0, len(x) - width)
    combs = (slot[:, None] % width == slot[None, :width]).astype(x.dtype)
    return combs, start, (start[:, None] + slot[None, :width]) % width


def _with_outermost(x: A, count: int) -> A:
    """The node of each slot on a line. Those to spare at a repeated end get the outermost."""
    xp, slot = namespace(x), namespace(x).arange(len(x), dtype=np.int32)
    nodes = xp.where(shifted(x, -1) == x[-1], count - 1, slot)
    return xp.where(slot == len(x) - 1, count - 1, xp.where(shifted(x, 1) == x[0], 0, nodes))


class _Matrices(NamedTuple):
    """From the values in a window to the Taylor polynomials of some nodes, which are its centres.

    A matrix has the axes (rows, centres, columns, centres), since XLA's CPU compiler is quick
    with plain products but not with batched ones, nor with arithmetic on gathered factors.
    """

    first: Array  # to the value and each D, or without a cut to the coefficients
    maps: list[Array]  # those of a cut
    last: Array | None  # from its D to 0 and the coefficients

    def taylor(self, columns: Array, rule: Rule) -> Array:
        """The value and three coefficients, on the axes (4, centres, columns)."""
        found = _times(self.first, columns[:, None])
        if rule.cut is None or self.last is None:
            return found
        kept = rule.cut.kept(found[1:], found[0], [Partial(_times, a) for a in self.maps])
        return _times(self.last, kept) + np.eye(4, 1, dtype=found.dtype)[..., None] * found[:1]


def _times(matrix: Array, a: Array) -> Array:
    product = dot(lax.collapse(lax.collapse(matrix, 2), 0, 2), lax.collapse(a, 0, 2))
    return product.reshape(*matrix.shape[:2], a.shape[2])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stencil:
    """The `WindowedBasis` of a rule that is not linear. A window expands to two Taylor polynomials."""

    corners: Band  # which reads those
    start: Array  # (pieces,)
    matrices: _Matrices  # for each piece; its centres are its nodes, and a limiter's neighbours
    nodes: Nodes | None  # those centres, for a limiter
    rule: Rule = field(metadata=STATIC)

    @property
    def width(self) -> int:
        """The number of consecutive slots in a window."""
        return self.matrices.first.shape[-2]

    @property
    def kind(self) -> Kind:
        """When a grid applies it."""
        return "limited" if self.rule.limiter else "expanding"

    def window(self, t: Array, nu: int, outside: Outside) -> Window:
        """For the nu-th derivative of the `continued` curve."""
        rows, _, extra, piece = self.corners.window(t, nu, outside)
        return Window(rows, take(self.start, piece), None if extra is None else extra // 4, piece)

    def expand(self, piece: Array, columns: Array) -> Array:
        """What the `corners` read, from the columns in one window."""
        own, nodes = jax.tree.map(lambda a: take(a, piece), (self.matrices, self.nodes))
        found, width = own.taylor(columns[: self.width], self.rule), self.width
        if self.rule.limiter:
            found = jnp.stack([found[0], *self.rule.limiter(found[0], [*found[1:]], nodes)])
            found = found[:, NEIGHBOURS : NEIGHBOURS + 2]
        found = lax.collapse(found.swapaxes(0, 1), 0, 2)
        return jnp.concatenate([found, columns[width:]]) if len(columns) > width else found

    def expanded(self, columns: Array) -> Array:
        """The same for the columns of all slots."""
        breaks = self.corners.breaks
        node = jnp.arange(len(breaks), dtype=jnp.int32)
        piece = jnp.clip(node - (breaks == shifted(breaks, 1)).astype(jnp.int32), 0, len(node) - 2)
        queries = {"piece": piece, "side": node - piece}  # the last node of a run looks left
        return lax.collapse(bind(_AtNodes(), queries, stencil=self, columns=columns)[0], 0, 2)

    def at_node(self, columns: Array, piece: Array, side: Array) -> Array:
        """The value and the coefficients of a piece's left node (0) or right one (1)."""

        def own(matrix: Array) -> Array:
            rows = take(take(matrix, piece), side, 1)
            return take(rows, side if rows.shape[2] > 1 else 0, 2)[:, None, :, None]

        window = lax.dynamic_slice_in_dim(columns, take(self.start, piece), self.width)
        if self.rule.limiter:
            return take(self.expand(piece, window).reshape(2, 4, -1), side)
        return jax.tree.map(own, self.matrices).taylor(window, self.rule)[:, 0]


@dataclass(frozen=True)
class _AtNodes(Operation):
    def results(self, columns: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((4, columns.shape[1]), columns.dtype)]

    def _kernel(self, differentiable: bool, work: Workload, columns: Array) -> Kernel:
        def function(piece: Array, side: Array, stencil: Stencil, columns: Array) -> list[Array]:
            if differentiable:  # or a NaN that no query reads would still reach a gradient
                columns = jnp.where(jnp.isfinite(columns), columns, 0)
            one = partial(stencil.at_node, columns)
            return [(jax.vmap(one) if piece.ndim else one)(piece, side)]

        most = sizes.EXPANSIONS if work.cpu else sizes.ACCELERATOR_ENTRIES // 64
        return Kernel(function, max(most // max(columns.shape[1], 1), 1))

    def plain(self, work: Workload, columns: Array, **_: object) -> Kernel:
        return self._kernel(True, work, columns)

    def forward(self, work: Workload, columns: Array, **_: object) -> Kernel:
        return self._kernel(False, work, columns)


def _stencil(x: PyTree, own: slice, corners: Band, rule: Rule) -> Stencil:
    xp, nodes, d = namespace(x), Nodes.of(x[:, None]), min(rule.d, len(x) - 1)
    spare, beside = (1, NEIGHBOURS) if rule.limiter else (0, 0)
    cut = rule.cut if d > 3 else None
    offsets = np.arange(-beside, beside + 2, dtype=np.int32)[None]
    centres = xp.clip(xp.arange(len(x) - 1, dtype=np.int32)[own, None] + offsets, 0, len(x) - 1)

    def units(count: int) -> Array:
        return xp.broadcast_to(np.eye(count, dtype=x.dtype)[:, None], (count, len(x), count))

    def by_piece(rows: Array, diagonal: bool = True) -> Array:
        """From the axes (rows, nodes, columns)."""
        found = xp.moveaxis(take(rows, centres, 1), 1, 0)[..., None]
        own_centre = np.eye(offsets.size, dtype=x.dtype)[None, None, :, None]
        return found * own_centre if diagonal else found

    combs, start, comb = _combs(x, max(rule.d, 4 * spare), spare)
    steps, maps, rows = taylor.steps(Centres.all(nodes, d), combs, d), [], d
    for function in cut.maps if cut else ():
        maps.append(by_piece(matrix := function(steps.gains, units(rows))))
        rows = len(matrix)
    found = taylor.multiplied(steps._replace(difference=units(d)) if cut else steps)[0]
    first = by_piece(xp.stack([combs, *(steps.difference if cut else found)]), diagonal=False)
    first = xp.take_along_axis(first, comb[own, None, None, :, None], 3)
    last = by_piece(xp.stack([0 * found[0], *found])) if cut else None
    near = jax.tree.map(lambda a: take(a, centres), nodes) if rule.limiter else None
    return Stencil(corners, start[own], _Matrices(first, maps, last), near, rule)


def reader(axis: Axis, rule: Rule, spacing: Spacing, build: Callable[..., PyTree]) -> PyTree:
    """The reader of an axis, and the node of each of its slots. `build` is `joining.series`."""
    x, nodes, own = axis.unrolled(rule.reach if rule.d > 1 else 0)
    if rule.d == 1 or not rule.traits.linear:
        kind: Kind = "limited" if rule.limiter else "linear"
        corners = Band(axis.breaks, joining.of_corners(x, rule)[own], None, spacing, kind)
        return corners if rule.d == 1 else _stencil(x, own, corners, rule), nodes
    combs, start, comb = _combs(x, rule.d, 0)
    series = namespace(x).take_along_axis(build(x, combs, rule)[own], comb[own, None], 2)
    if spacing == "any" and not axis.periodic:
        nodes = _with_outermost(x, len(axis.x))
    return Band(axis.breaks, series, start[own], spacing), nodes
