"""`taylor.coefficients` for a batch of tables side by side, with its gradient written out.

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
from jaxfh._local.taylor import Nodes, Runs, Steps, Windows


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


def _at_windows(differ: Array, runs: Runs, j: Array, move: Callable[..., PyTree]) -> PyTree:
    """`move(windows)`, which moves whole rows unless the members' runs may `differ`."""
    if runs.after.shape[2] == 1:
        return move(taylor.windows(runs, j))
    common = Runs(runs.before[..., :1], runs.after[..., :1])
    return lax.cond(
        differ, lambda: move(taylor.windows(runs, j)), lambda: move(taylor.windows(common, j))
    )


class _Kept(NamedTuple):
    """What the gradient needs."""

    nodes: Nodes
    runs: Runs
    differ: Array
    steps: Steps
    brackets: list[Array]


def _forward(nodes: Nodes, y: Array, d: int) -> tuple[list[Array], _Kept]:
    runs, differ = Runs.of(nodes.x, d), any_in_batch(nodes.x[1:] == nodes.x[:-1])
    steps = taylor.steps(nodes, runs, y, d, partial(_at_windows, differ))
    out, brackets = taylor.multiplied(steps)
    return out, _Kept(nodes, runs, differ, steps, brackets)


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


class _Carried(NamedTuple):
    """The gradients from the steps of higher degree. Pairs are for the left and the right gap."""

    in_differences: Array  # in the D of the windows of this degree, by their first nodes
    in_log_s: Array  # in the logarithms of their S
    in_x: Array
    in_log_products: list[Array]
    in_middles: list[Array]


def _over(a: Array, b: Array) -> Array:
    """a/b, where b can be 0 only if a is."""
    return a / jnp.where(a == 0, 1, b)


def _backward(d: int, kept: _Kept, in_out: list[Array]) -> tuple[Nodes, Array]:
    """`taylor.steps` backwards: the gradients in the nodes and in y.

    S scales a difference and a factor in opposite ways, so it matters only through the gain.
    There it is one more divided difference, of values 1 with alternating signs.
    """
    nodes, zeros = kept.nodes, jnp.zeros_like(kept.nodes.x)
    middles = [-nodes.gaps[0] / 2, nodes.gaps[1] / 2]

    def added(into: Array, at: Array, a: Array) -> Array:
        place = into.at[taylor.entries(at, a)]
        return place.add(a, mode="promise_in_bounds", wrap_negative_indices=False)

    def step(sums: _Carried, known: tuple[Array, Steps, list[Array]]) -> tuple[_Carried, None]:
        j, s, (in_difference, in_offset, in_gain) = known
        # The gains of all later steps have the factor o + middle. This step's is on one side.
        shares = [_over(sums.in_log_products[i], s.offset + middles[i]) for i in (0, 1)]
        in_middles = [a + b for a, b in zip(sums.in_middles, shares, strict=True)]
        own = jnp.where(s.excess < 0, in_gain, 0), jnp.where(s.excess < 0, 0, in_gain)
        in_products = [a + b for a, b in zip(sums.in_log_products, own, strict=True)]
        moved = (in_offset + add(shares)) / nodes.unit

        def put(w: Windows) -> list[Array]:  # what each node took from its window goes back
            in_d, in_s = added(sums.in_differences, w.first, in_difference), sums.in_log_s
            return [in_d, added(in_s, w.first, in_gain), added(sums.in_x + moved, w.newest, -moved)]

        in_d, in_s, in_x = _at_windows(kept.differ, kept.runs, j, put)
        # Both differences are over the window's width, and come from two of the degree below.
        in_log_width = -(in_d * s.differences).sum(1, keepdims=True) - in_s
        in_width = in_log_width / taylor.widths(nodes.x, kept.runs, j, d)
        in_x += _preceding(in_width, j, d) - in_width
        in_d, in_s = in_d / (1 + s.balance), in_s / (1 + s.balance)
        in_d, in_s = _preceding(s.balance * in_d) - in_d, _preceding(s.balance * in_s) + in_s
        return _Carried(in_d, in_s, in_x, in_products, in_middles), None

    found, degrees = _through_brackets(kept, in_out), jnp.arange(1, d + 1, dtype=jnp.int32)
    start = _Carried(jnp.zeros_like(in_out[0]), zeros, zeros, [zeros] * 2, [zeros] * 2)
    sums, _ = lax.scan(step, start, (degrees, kept.steps, found), reverse=True)
    # The first product is the middle itself, and every gain is measured against a limit.
    left, right = (sums.in_middles[i] + _over(sums.in_log_products[i], middles[i]) for i in (0, 1))
    low, every = found[2][: taylor.LOW_DEGREE].sum(0), add(sums.in_log_products)
    in_limits = [-low / nodes.limits[0], (low - every) / nodes.limits[1]]
    return Nodes(sums.in_x, zeros, [-left / 2, right / 2], in_limits), sums.in_differences


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def coefficients(nodes: Nodes, y: Array, d: int) -> list[Array]:
    """`taylor.coefficients`, with first derivatives in reverse mode only."""
    return _forward(nodes, y, d)[0]


coefficients.defvjp(_forward, _backward)
