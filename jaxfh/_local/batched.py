"""`taylor.coefficients` for the members of a batch side by side, with its gradient written out.

Every array has the axes (nodes, channels, members). From JAX 0.10.2 to 0.12.2, XLA's CPU compiler
vectorises only the last axis, and not if that is shifted or gathered. Below, in_a is the gradient
in a. Benchmark: piecewise, the rows for batches.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfh._engine.arrays import PyTree, add, add_at
from jaxfh._engine.branches import any_in_batch
from jaxfh._local import taylor
from jaxfh._local.taylor import Centres, Cut, Level, Nodes, Runs, Steps, Windows


def side_by_side(function: Callable[..., PyTree], may_share: bool = True) -> Callable[..., PyTree]:
    """`function(x, *arrays)` for a single member, which `vmap` calls with all of its members.

    If they `may_share` their nodes x and do, they become channels of one member.
    """

    def alone(*arrays: Array) -> PyTree:
        return jax.tree.map(lambda a: a[..., 0], function(*(a[..., None] for a in arrays)))

    def together(size: int, batched: list[bool], *arrays: Array) -> tuple[PyTree, PyTree]:
        x, *others = (
            jnp.moveaxis(array if differs else lax.broadcast(array, [size]), 0, -1)
            for array, differs in zip(arrays, batched, strict=True)
        )
        if may_share and not batched[0]:
            channels_and_members = others[0].shape[-2:]
            out = alone(arrays[0], *(lax.collapse(a, a.ndim - 2) for a in others))
            out = jax.tree.map(lambda a: a.reshape(*a.shape[:-1], *channels_and_members), out)
        else:
            out = function(x, *others)
        out = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), out)
        return out, jax.tree.map(lambda _: True, out)

    wrapped = jax.custom_batching.custom_vmap(alone)
    wrapped.def_vmap(together)
    return wrapped


def _preceding(a: Array, by: int | Array = 1, most: int = 1) -> Array:
    """The entry of an earlier node, or 0 if there is none."""
    padded = jnp.pad(a, ((most, 0), (0, 0), (0, 0)))
    return padded[: len(a)] if most == 1 else lax.dynamic_slice_in_dim(padded, most - by, len(a))


def _at_windows(
    centres: Centres, j: Array, use: Callable[[Windows], PyTree], runs_differ: Array
) -> PyTree:
    """`use(windows)`. If all members have the same windows, it can move whole rows."""

    def in_runs(runs: Runs) -> PyTree:
        return use(taylor.windows(centres.rows, runs, j))

    if centres.after.shape[2] == centres.rows.shape[2]:
        return in_runs(centres.runs)
    common = jax.tree.map(lambda a: a[..., :1], centres.runs)
    return lax.cond(runs_differ, partial(in_runs, centres.runs), partial(in_runs, common))


class _Saved(NamedTuple):
    """What the gradient needs of the forward pass."""

    centres: Centres
    runs_differ: Array
    own_y: Array
    steps: Steps  # after any cut
    uncut: Array  # their differences before it
    levels: Level
    brackets: list[Array]


def _forward(
    centres: Centres, y: Array, own_y: Array, d: int, cut: Cut | None
) -> tuple[list[Array], _Saved]:
    runs_differ = any_in_batch(centres.x[1:] == centres.x[:-1])
    uncut, levels = taylor.steps(centres, y, d, partial(_at_windows, runs_differ=runs_differ))
    steps = taylor.shortened(uncut, cut, own_y)
    out, brackets = taylor.multiplied(steps)
    return out, _Saved(
        centres=centres,
        runs_differ=runs_differ,
        own_y=own_y,
        steps=steps,
        uncut=uncut.difference,
        levels=levels,
        brackets=brackets,
    )


class _InBrackets(NamedTuple):
    """The gradients in what each step gives to the brackets."""

    difference: Array
    offset: Array
    log_gain: Array  # the larger of the two, which sets the fading


def _through_brackets(saved: _Saved, in_out: list[Array]) -> _InBrackets:
    """`taylor.multiplied` backwards. There each step took a bracket B to s (D + (u + o) B)."""

    def step(in_outer: list[Array], known: PyTree) -> tuple[list[Array], _InBrackets]:
        s, inner = known
        in_sum = [s.factor * a for a in in_outer]  # in the coefficients of D + (u + o) B
        in_offset = add([a * b for a, b in zip(in_sum, inner, strict=True)])
        # The result is proportional to s, so the gradient in log s is that in it times itself.
        without_offset = in_sum[0] * s.difference + in_sum[1] * inner[0] + in_sum[2] * inner[1]
        in_log_factor = (s.offset * in_offset + without_offset).sum(1, keepdims=True)

        # The fading is (1 − z)² (1 + 2 z), whose logarithm has the slope −6 z/((1 − z)(1 + 2 z)).
        excess = jnp.abs(s.excess)
        z = jnp.clip((excess - 1) / taylor.FADE, 0, 1)
        slope = 6 / taylor.FADE * z * excess / ((1 - z) * (1 + 2 * z))
        in_inner = [
            s.offset * in_sum[0] + in_sum[1],
            s.offset * in_sum[1] + in_sum[2],
            s.offset * in_sum[2],
        ]
        return in_inner, _InBrackets(
            difference=in_sum[0],
            offset=in_offset.sum(1, keepdims=True),
            log_gain=jnp.where(z < 1, -slope, 0) * in_log_factor,
        )

    _, by_degree = lax.scan(step, list(in_out), (saved.steps, saved.brackets))
    return by_degree


class _InCut(NamedTuple):
    """The gradients in what each step gives to a cut."""

    difference: Array
    log_s: Array
    log_gains: list[Array]  # on the left and on the right


def _through_cut(cut: Cut, saved: _Saved, in_difference: Array) -> tuple[_InCut, Array]:
    """Those gradients, and that in the centres' own values."""
    s = saved.steps
    _, pull_back = jax.vjp(cut.__call__, saved.uncut, s.gains, saved.own_y)
    in_uncut, in_gains, in_own_y = pull_back(in_difference)
    # S multiplies the factor and divides D. A cut is not linear in D, so the two do not cancel.
    uncancelled = (in_difference * s.difference - in_uncut * saved.uncut).sum(2, keepdims=True)
    in_cut = _InCut(
        difference=in_uncut,
        log_s=in_gains * s.gains + uncancelled,
        log_gains=[in_gains * s.left_gain, in_gains * s.right_gain],
    )
    return in_cut, in_own_y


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


def _step_back(saved: _Saved, d: int, later: _Carried, known: PyTree) -> tuple[_Carried, None]:
    """One degree of `taylor.steps`, backwards."""
    j, s, level, in_brackets, in_cut = known
    centres = saved.centres
    middles = taylor.middles(centres.nodes)

    # A gain is S |π|, so the gradient in its logarithm goes to both.
    in_difference = in_brackets.difference
    in_own_s = in_brackets.log_gain
    in_log_gains = [jnp.where(side * s.excess > 0, in_brackets.log_gain, 0) for side in (-1, 1)]
    if in_cut is not None:
        in_difference = in_cut.difference
        in_own_s = in_own_s + in_cut.log_s
        in_log_gains = jax.tree.map(jnp.add, in_log_gains, in_cut.log_gains)

    # The π of all later steps have the factor o + middle, where o = (centre − newest)/unit.
    in_factors = [_over(later.in_log_products[i], s.offset + middles[i]) for i in (0, 1)]
    in_centre = (in_brackets.offset + add(in_factors)) / centres.nodes.unit

    def back_into(w: Windows) -> list[Array]:
        """What each centre took from its window goes back there."""
        return [
            add_at(later.in_differences, taylor.entries(w.first, in_difference), in_difference),
            add_at(later.in_log_s, taylor.entries(w.first, in_own_s), in_own_s),
            add_at(later.in_x, taylor.entries(w.newest, in_centre), -in_centre),
        ]

    in_d, in_s, in_x = _at_windows(centres, j, back_into, saved.runs_differ)

    # The divided difference and S are both over the window's width.
    in_log_width = -(in_d * level.difference).sum(1, keepdims=True) - in_s
    in_width = in_log_width / taylor.widths(centres.x, centres.after, j, d)
    in_x += _preceding(in_width, j, d) - in_width

    # They come from the lower and the upper window of the degree below, in the shares 1 : b.
    in_d = in_d / (1 + level.balance)
    in_s = in_s / (1 + level.balance)
    return _Carried(
        in_differences=_preceding(level.balance * in_d) - in_d,
        in_log_s=_preceding(level.balance * in_s) + in_s,
        in_x=in_x,
        in_centres=later.in_centres + in_centre,
        in_log_products=jax.tree.map(jnp.add, later.in_log_products, in_log_gains),
        in_middles=jax.tree.map(jnp.add, later.in_middles, in_factors),
    ), None


def _backward(d: int, cut: Cut | None, saved: _Saved, in_out: list[Array]) -> PyTree:
    """The gradients in the centres, in y and in the centres' own values.

    S scales a difference and a factor in opposite ways, so it matters only through the gain and
    the cut. It is one more divided difference, of values 1 with alternating signs.
    """
    nodes = saved.centres.nodes
    in_brackets = _through_brackets(saved, in_out)
    in_cut = in_own_y = None
    if cut:
        in_cut, in_own_y = _through_cut(cut, saved, in_brackets.difference)

    of_block = jnp.zeros_like(saved.centres.x)
    of_centres = jnp.zeros_like(nodes.x)
    start = _Carried(
        in_differences=jnp.zeros_like(saved.levels.difference[0]),
        in_log_s=of_block,
        in_x=of_block,
        in_centres=of_centres,
        in_log_products=[of_centres] * 2,
        in_middles=[of_centres] * 2,
    )
    degrees = jnp.arange(1, d + 1, dtype=jnp.int32)
    known = degrees, saved.steps, saved.levels, in_brackets, in_cut
    end, _ = lax.scan(partial(_step_back, saved, d), start, known, reverse=True)

    # The first product is the middle itself, and every gain is measured against a limit.
    middles = taylor.middles(nodes)
    left, right = (end.in_middles[i] + _over(end.in_log_products[i], middles[i]) for i in (0, 1))
    low = in_brackets.log_gain[: taylor.LOW_DEGREE].sum(0)
    high = in_brackets.log_gain[taylor.LOW_DEGREE :].sum(0)
    in_nodes = Nodes(
        x=end.in_centres,
        unit=of_centres,
        gaps=[-left / 2, right / 2],
        limits=[-low / nodes.limits[0], -high / nodes.limits[1]],
    )
    integer: PyTree = None  # which has no gradient
    in_centres = Centres(nodes=in_nodes, runs=integer, rows=integer, x=end.in_x, after=integer)
    return in_centres, end.in_differences, in_own_y


@partial(jax.custom_vjp, nondiff_argnums=(3, 4))
def coefficients(centres: Centres, y: Array, own_y: Array, d: int, cut: Cut | None) -> list[Array]:
    """`taylor.coefficients`, with first derivatives in reverse mode only."""
    out, _ = _forward(centres, y, own_y, d, cut)
    return out


coefficients.defvjp(_forward, _backward)
