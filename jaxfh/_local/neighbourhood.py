"""A few pieces of a long table, each built from its neighbours alone.

Arrays have the axes (nodes, channels, pieces), so that the work vectorises over the pieces.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._engine.arrays import rounded, take
from jaxfh._engine.pytrees import PyTree
from jaxfh._engine.workarounds import materialise
from jaxfh._local import joining, taylor
from jaxfh._local.joining import NEIGHBOURS, Expand, Rule
from jaxfh._local.taylor import Centres, Cut, Nodes, Runs, Steps


def _middle(tree: PyTree, beside: int) -> PyTree:
    """A piece's two nodes and so many more to each side, out of more."""
    return jax.tree.map(lambda a: a[len(a) // 2 - 1 - beside : len(a) // 2 + 1 + beside], tree)


def _block(columns: PyTree, start: Array, length: int) -> tuple[Array, PyTree]:
    """For each start some consecutive nodes, moved to lie within the table; and their entries."""
    count = len(jax.tree.leaves(columns)[0])
    start, length = jnp.clip(start.ravel(), 0, max(count - length, 0)), min(length, count)

    def read(start: Array) -> PyTree:
        cut = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        return jax.tree.map(lambda a: cut(a, start, length), columns)

    index = start[None, None] + np.arange(length, dtype=np.int32)[:, None, None]
    return index, jax.vmap(read, out_axes=2)(start)


def _run(x: Array, piece: Array, reach: int) -> tuple[Array, Array]:
    """The first and the last node of each piece's run, as far as it can reach."""
    index, near = _block(lax.stop_gradient(x), piece - reach, 2 * reach + 2)
    repeats, lower = near[1:] == near[:-1], index[:-1]
    first = jnp.where(repeats & (lower < piece), lower + 1, index[:1]).max(0, keepdims=True)
    return first, jnp.where(repeats & (lower >= piece), lower, index[-1:]).min(0, keepdims=True)


def _triangle(c: Centres, y: Array, d: int) -> list[Array]:
    """The balance and the D of every window, one degree after another."""
    balances, differences = [jnp.ones_like(c.x[1:])], [y]
    for j in range(1, d + 1):
        b, scaled, width = balances[-1], differences[-1], c.x[j:] - c.x[:-j]
        differences.append(scaled[1:] * (b / (1 + b)) - scaled[:-1] / (1 + b))
        upper = jnp.where(c.after[: -j - 1] > j, width[1:] * (1 + b[:-1]), 0)
        balances.append(jnp.where(upper == 0, 1, width[:-1] * (1 + b[1:]) / upper * b[:-1]))
    return [jnp.concatenate(balances[:-1]), jnp.concatenate(differences[1:])]


def unrolled(c: Centres, y: Array, level: Array, d: int, cut: Cut | None) -> list[Array]:
    """`taylor.coefficients` without its loop, whose shifted rows JAX 0.10 does not vectorise."""
    j = np.arange(1, d + 1, dtype=np.int32)[:, None, None, None]
    w = taylor.windows(c.rows[None], jax.tree.map(lambda a: a[None], c.runs), j)
    exists, counts = j <= (c.runs.before + c.runs.after)[None], len(y) - j
    rows = jnp.where(exists, np.cumsum(counts, 0, np.int32) - counts + w.first, 0)
    rows, newest = materialise([rows, w.newest])  # or each gather would work them out, as scalars

    def picked(a: Array, rows: Array) -> Array:
        within = jnp.arange(a[0].size, dtype=jnp.int32).reshape(1, 1, *a.shape[1:])
        return take(a.ravel(), rows * within.size + within)

    def step(state: PyTree, known: PyTree) -> PyTree:
        (low, high, *products), (j, b, leftwards, newest, difference) = state, known
        low, high = jnp.minimum(low, newest), jnp.maximum(high, newest)
        shrinking = jnp.where(high > low, high - low, 1) / (1 + b) * jnp.where(leftwards, b, 1)
        own = [j, shrinking, newest, difference]
        products, found = taylor.faded(c, taylor.LOW_DEGREE, products, own)
        return [low, high, *products], found

    b, differences = (picked(a, rows) for a in _triangle(c, y, d))
    known = j.ravel(), b, w.leftwards, picked(c.x, newest), jnp.where(exists, differences, 0)
    _, found = lax.scan(step, [c.nodes.x, c.nodes.x, *taylor.middles(c.nodes)], known)
    return taylor.multiplied(taylor.shortened(Steps._make([*found, None, None]), cut, level))[0]


def _around(a: Array, piece: Array, beside: int) -> Array:
    """The columns at each piece's two nodes, and at so many more to each side."""
    offsets = np.arange(-beside, beside + 2, dtype=np.int32)[:, None]
    return take(a, jnp.clip(piece[None] + offsets, 0, len(a) - 1)).mT


def ends(a: Array, piece: Array) -> Array:
    """Columns at the two ends of each piece, on the axes (pieces, 2, channels)."""
    return jnp.moveaxis(_around(a, piece, 0), 2, 0)


def series(
    x: Array, y: Array, slopes: Array | None, rule: Rule, piece: Array, expand: Expand
) -> Array:
    """`joining.series` for some pieces."""
    x, beside = x[:, None], NEIGHBOURS * bool(rule.limiter)
    values = rounded(_around(y, piece, beside))  # so that flats are exactly flat
    if rule.d == 1:
        return jnp.moveaxis(joining.straight(_around(x, piece, 0), values)[0], 0, 2)
    nodes, spare = Nodes.inner(_around(x, piece, beside + 2), rule.sloped), min(beside, 1)
    first, last = _run(x, piece[None, None], rule.reach)
    # A limiter needs one more centre on each side.
    own = piece[None, None] + np.arange(-spare, spare + 2, dtype=np.int32)[:, None, None]
    own, d = jnp.clip(own, first, last), rule.degree(len(x))
    start = taylor.windows(own, runs := Runs(own - first, last - own), d).first[0]
    given = jax.tree.leaves((x, y, slopes))
    index, (block, samples, *rises) = _block(given, start, d + 2 + 2 * spare)
    # A window must end within the block as well as within its run, or its width is not known.
    after = jnp.where(index < first, 0, jnp.minimum(last, index[-1:]) - index)
    centres = Centres(_middle(nodes, spare), runs, own - index[:1], block, after)
    found = expand(centres, samples, _middle(values, spare), d, rule.cut, *rises)
    if rule.limiter:
        unused = (beside - spare,) * 2, (0, 0), (0, 0)
        found = rule.limiter(values, [jnp.pad(a, unused) for a in found], nodes)
    values, found, nodes = _middle((values, found, nodes), 0)
    slopes = None if slopes is None else _around(slopes, piece, 0)
    return jnp.moveaxis(joining.curved(values, found, nodes, slopes)[0], 0, 2)
