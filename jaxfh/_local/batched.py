"""`taylor.coefficients` for tables or blocks side by side, with its gradient written out.

Every array has the axes (nodes, channels, members), because XLA's CPU compiler vectorises only
the last axis, and not if that is shifted or gathered. Below, in_a is the gradient in a.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._engine.arrays import add
from jaxfh._engine.pytrees import PyTree
from jaxfh._engine.workarounds import any_in_batch
from jaxfh._local import taylor
from jaxfh._local.taylor import Centres, Cut, Nodes, Runs, Steps, Windows


def side_by_side(function: Callable[..., PyTree], may_share: bool = True) -> Callable[..., PyTree]:
    """`function(x, *arrays)` for a single member, which `vmap` calls with all of its members.

    If they `may_share` their nodes x and do, they become channels of one member.
    """

    def together(size: int, batched: list[bool], *arrays: Array) -> tuple[PyTree, PyTree]:
        pairs = zip(arrays, batched, strict=True)
        x, *rest = (jnp.moveaxis(a if own else lax.broadcast(a, [size]), 0, -1) for a, own in pairs)
        if may_share and not batched[0]:
            out = alone(arrays[0], *(lax.collapse(a, a.ndim - 2) for a in rest))
            out = jax.tree.map(lambda a: a.reshape(*a.shape[:-1], *rest[0].shape[-2:]), out)
        else:
            out = function(x, *rest)
        out = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), out)
        return out, jax.tree.map(lambda _: True, out)

    def alone(*arrays: Array) -> PyTree:
        return jax.tree.map(lambda a: a[..., 0], function(*(a[..., None] for a in arrays)))

    wrapped = jax.custom_batching.custom_vmap(alone)
    wrapped.def_vmap(together)
    return wrapped


def _preceding(a: Array, by: int | Array = 1, most: int = 1) -> Array:
    """The entry of an earlier node, or 0 if there is none."""
    padded = jnp.pad(a, ((most, 0), (0, 0), (0, 0)))
    return padded[: len(a)] if most == 1 else lax.dynamic_slice_in_dim(padded, most - by, len(a))


def _at_windows(c: Centres, j: Array, move: Callable[..., PyTree], differ: Array) -> PyTree:
    """`move(windows)`, which moves whole rows if it can, unless the members' runs `differ`."""

    def in_runs(runs: Runs) -> PyTree:
        return move(taylor.windows(c.rows, runs, j))

    if c.after.shape[2] == c.rows.shape[2]:
        return in_runs(c.runs)
    common = Runs(c.runs.before[..., :1], c.runs.after[..., :1])
    return lax.cond(differ, partial(in_runs, c.runs), partial(in_runs, common))


class _Kept(NamedTuple):
    """What the gradient needs."""

    centres: Centres
    differ: Array
    level: Array
    steps: Steps  # after any cut
    uncut: Array  # their differences before it
    brackets: list[Array]


def _forward(c: Centres, y: Array, level: Array, d: int, cut: Cut | None) -> PyTree:
    differ = any_in_batch(c.x[1:] == c.x[:-1])
    steps = taylor.steps(c, y, d, partial(_at_windows, differ=differ))
    out, brackets = taylor.multiplied(shortened := taylor.shortened(steps, cut, level))
    return out, _Kept(c, differ, level, shortened, steps.difference, brackets)


def _through_brackets(kept: _Kept, in_out: list[Array]) -> list[Array]:
    """`taylor.multiplied` backwards: the gradients in each step's D, o and log(gain)."""

    def step(outer: list[Array], known: tuple[Steps, list[Array]]) -> tuple[PyTree, PyTree]:
        (s, inner), outer = known, [known[0].factor * a for a in outer]
        in_offset = add([a * b for a, b in zip(outer, inner, strict=True)])
        rest = outer[0] * s.difference + outer[1] * inner[0] + outer[2] * inner[1]
        in_log_factor = (s.offset * in_offset + rest).sum(1, keepdims=True)
        z = jnp.clip((jnp.abs(s.excess) - 1) / taylor.FADE, 0, 1)
        slope = 6 / taylor.FADE * z * jnp.abs(s.excess) / ((1 - z) * (1 + 2 * z))
        in_gain = jnp.where(z < 1, -slope, 0) * in_log_factor  # through the fading
        in_inner = [s.offset * outer[0] + outer[1], s.offset * outer[1] + outer[2]]
        found = [outer[0], in_offset.sum(1, keepdims=True), in_gain]
        return [*in_inner, s.offset * outer[2]], found

    return lax.scan(step, list(in_out), (kept.steps, kept.brackets))[1]


def _through_cut(cut: Cut, kept: _Kept, in_difference: Array) -> tuple[list[Array], Array]:
    """The gradients in each uncut D, log(S) and two log(gain); and the level's."""
    s = kept.steps
    in_uncut, in_gains, in_y = jax.vjp(cut.__call__, kept.uncut, s.gains, kept.level)[1](
        in_difference
    )
    uncancelled = (in_difference * s.difference - in_uncut * kept.uncut).sum(2, keepdims=True)
    in_log_s = in_gains * s.gains + uncancelled
    return [in_uncut, in_log_s, in_gains * s.left_gain, in_gains * s.right_gain], in_y


class _Carried(NamedTuple):
    """The gradients from the steps of higher degree. Pairs are for the left and the right gap."""

    in_differences: Array  # in the D of the windows of this degree, by their first nodes
    in_log_s: Array  # in the logarithms of their S
    in_x: Array
    in_centres: Array  # in their own x
    in_log_products: list[Array]
    in_middles: list[Array]


def _over(a: Array, b: Array) -> Array:
    """a/b, where b can be 0 only if a is."""
    return a / jnp.where(a == 0, 1, b)


def _backward(d: int, cut: Cut | None, kept: _Kept, in_out: list[Array]) -> PyTree:
    """`taylor.steps` backwards: the gradients in the centres, in y and in their level.

    S scales a difference and a factor in opposite ways, so it matters only through the gain and
    the cut. It is one more divided difference, of values 1 with alternating signs.
    """
    nodes, zeros = (c := kept.centres).nodes, jnp.zeros_like(c.x)
    middles, nil = taylor.middles(nodes), jnp.zeros_like(nodes.x)

    def added(into: Array, at: Array, a: Array) -> Array:
        place = into.at[taylor.entries(at, a)]
        return place.add(a, mode="promise_in_bounds", wrap_negative_indices=False)

    def step(sums: _Carried, known: tuple[Array, Steps, list[Array]]) -> tuple[_Carried, None]:
        j, s, (in_difference, in_offset, in_gain, *of_cut) = known
        in_own_s, own = in_gain, [jnp.where(side * s.excess > 0, in_gain, 0) for side in (-1, 1)]
        if of_cut:
            in_difference, in_own_s = of_cut[0], in_own_s + of_cut[1]
            own = [own[0] + of_cut[2], own[1] + of_cut[3]]
        # The gains of all later steps have the factor o + middle.
        shares = [_over(sums.in_log_products[i], s.offset + middles[i]) for i in (0, 1)]
        in_middles = [a + b for a, b in zip(sums.in_middles, shares, strict=True)]
        in_products = [a + b for a, b in zip(sums.in_log_products, own, strict=True)]
        moved = (in_offset + add(shares)) / nodes.unit

        def put(w: Windows) -> list[Array]:  # what each node took from its window goes back
            in_d = added(sums.in_differences, w.first, in_difference)
            in_x = added(sums.in_x, w.newest, -moved)
            return [in_d, added(sums.in_log_s, w.first, in_own_s), in_x]

        in_d, in_s, in_x = _at_windows(c, j, put, kept.differ)
        # Both differences are over the window's width, and come from two of the degree below.
        in_log_width = -(in_d * s.differences).sum(1, keepdims=True) - in_s
        in_width = in_log_width / taylor.widths(c.x, c.after, j, d)
        in_x += _preceding(in_width, j, d) - in_width
        in_d, in_s = in_d / (1 + s.balance), in_s / (1 + s.balance)
        in_d, in_s = _preceding(s.balance * in_d) - in_d, _preceding(s.balance * in_s) + in_s
        return _Carried(in_d, in_s, in_x, sums.in_centres + moved, in_products, in_middles), None

    found, degrees = _through_brackets(kept, in_out), jnp.arange(1, d + 1, dtype=jnp.int32)
    of_cut, in_level = _through_cut(cut, kept, found[0]) if cut else ([], None)
    in_d = jnp.zeros_like(kept.steps.differences[0])
    start = _Carried(in_d, zeros, zeros, nil, [nil] * 2, [nil] * 2)
    sums, _ = lax.scan(step, start, (degrees, kept.steps, found + of_cut), reverse=True)
    # The first product is the middle itself, and every gain is measured against a limit.
    left, right = (sums.in_middles[i] + _over(sums.in_log_products[i], middles[i]) for i in (0, 1))
    halves = found[2][: taylor.LOW_DEGREE], found[2][taylor.LOW_DEGREE :]
    in_limits = [-a.sum(0) / limit for a, limit in zip(halves, nodes.limits, strict=True)]
    in_nodes = Nodes(sums.in_centres, nil, [-left / 2, right / 2], in_limits)
    return Centres._make([in_nodes, None, None, sums.in_x, None]), sums.in_differences, in_level


@partial(jax.custom_vjp, nondiff_argnums=(3, 4))
def coefficients(c: Centres, y: Array, level: Array, d: int, cut: Cut | None) -> list[Array]:
    """`taylor.coefficients`, with first derivatives in reverse mode only."""
    return _forward(c, y, level, d, cut)[0]


coefficients.defvjp(_forward, _backward)
