"""`taylor.coefficients` with fewer arrays a step, and its gradient written out.

One loop finds each step's factor s, offset o and scaled difference D. In a node's own unit its
polynomial is then u · s_1 (D_1 + (u + o_1) s_2 (D_2 + …)), which a second loop multiplies out.
Arrays are laid out as in `lanes`.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._engine import sizes
from jaxfh._engine.arrays import add, shifted
from jaxfh._engine.operation import Kernel, Operation, Workload
from jaxfh._engine.primitive import bind
from jaxfh._local import assembly, joining, taylor
from jaxfh._local.lanes import Runs, Windows, preceding, runs_of, side_by_side

Several = list[Array]


class _Nodes(NamedTuple):
    """What depends on the nodes alone."""

    x: Array
    unit: Array
    middles: Several  # of the two gaps, in that unit
    limits: Several  # of the gain, for low and for high degrees


class _Steps(NamedTuple):
    """What the first loop finds, for each degree."""

    factor: Array  # with the fading
    offset: Array
    difference: Array  # of each node's window
    # The rest serves only the gradient.
    ratios: Array  # by first nodes: the S of the next window of the last degree, over their own
    differences: Array  # by first nodes
    softness: Array  # −d log(fading)/d log(gain); negative where the left gap sets the gain


class _Kept(NamedTuple):
    """What the gradient needs."""

    nodes: _Nodes
    runs: Runs
    steps: _Steps
    brackets: Several  # that each step multiplies


def _widths(x: Array, d: int, runs: Runs, j: Array) -> Array:
    """Of the windows of degree j, by their first nodes; 1 for those that leave their run."""
    last = lax.dynamic_slice_in_dim(jnp.pad(x, ((0, d), (0, 0), (0, 0))), j, len(x))
    return jnp.where(runs.after >= j, last - x, 1)


def _fading(excess: Array) -> Several:
    """`taylor._faded` of a gain over its limit, and minus its logarithmic derivative."""
    z = jnp.clip((excess - 1) / taylor.FADE, 0, 1)
    slope = 6 / taylor.FADE * z * excess / ((1 - z) * (1 + 2 * z))
    return [1 - z * z * (3 - 2 * z), jnp.where(z < 1, slope, 0)]


def _degrees(d: int) -> Array:
    return jnp.arange(1, d + 1, dtype=jnp.int32)


def _steps(d: int, nodes: _Nodes, runs: Runs, y: Array) -> _Steps:
    x, per_unit = nodes.x, 1 / nodes.unit

    def pick(ratio: Array, growth: Array, scaled: Array, w: Windows) -> Several:
        inverse = w.first.gather(growth) * jnp.where(w.leftwards, w.first.gather(ratio), 1)
        return [inverse, w.newest.gather(x), w.first.gather(scaled)]

    def step(state: Several, j: Array) -> tuple[Several, _Steps]:
        (ratio, scaled, *middles), width = state, _widths(x, d, runs, j)
        lower, goes_on = 1 / (1 + ratio), runs.after > j
        scaled = jnp.where(runs.after >= j, ratio * lower * shifted(scaled, 1) - lower * scaled, 0)
        growth = lower * width  # the S of the last degree over that of this one
        grown = jnp.where(goes_on, ratio * growth, 1) / jnp.where(goes_on, shifted(growth, 1), 1)
        inverse, newest, difference = runs.at_windows(j, partial(pick, ratio, growth, scaled))
        factor = jnp.where(runs.before + runs.after >= j, nodes.unit, 0) / inverse
        offset = (x - newest) * per_unit

        left, right = (jnp.abs(a) for a in middles)
        limit = jnp.where(j <= taylor.LOW_DEGREE, *nodes.limits)
        share, softness = _fading(jnp.where(j <= 2, 0, jnp.maximum(left, right) * factor / limit))
        faded, softness = factor * share, jnp.where(left > right, -softness, softness)
        pairs = zip(middles, nodes.middles, strict=True)
        middles = [jnp.where(faded == 0, 0, a * factor * (offset + b)) for a, b in pairs]
        return [grown, scaled, *middles], _Steps(faded, offset, difference, ratio, scaled, softness)

    return lax.scan(step, [jnp.ones_like(x), y, *nodes.middles], _degrees(d))[1]


def _forward(d: int, nodes: _Nodes, y: Array) -> tuple[Several, _Kept]:
    def multiply(inner: Several, step: Several) -> tuple[Several, Several]:
        factor, offset, difference = step
        pairs = zip(inner, [difference, *inner[:2]], strict=True)
        return [factor * (offset * same + lower) for same, lower in pairs], inner

    runs = runs_of(nodes.x, d)
    steps = _steps(d, nodes, runs, y)
    out, brackets = lax.scan(multiply, [jnp.zeros_like(y)] * 3, list(steps[:3]), reverse=True)
    return out, _Kept(nodes, runs, steps, brackets)


def _through_brackets(steps: _Steps, brackets: Several, out: Several) -> Several:
    """For each step, the gradients in its difference, its offset and the logarithm of its gain."""

    def step(outer: Several, known: tuple[_Steps, Several]) -> tuple[Several, Several]:
        (s, inner), outer = known, [known[0].factor * a for a in outer]
        in_offset = add([a * b for a, b in zip(outer, inner, strict=True)])
        rest = outer[0] * s.difference + outer[1] * inner[0] + outer[2] * inner[1]
        in_gain = -jnp.abs(s.softness) * (s.offset * in_offset + rest).sum(1, keepdims=True)
        carried = [
            s.offset * outer[0] + outer[1],
            s.offset * outer[1] + outer[2],
            s.offset * outer[2],
        ]
        return carried, [outer[0], in_offset.sum(1, keepdims=True), in_gain]

    return lax.scan(step, list(out), (steps, brackets))[1]


def _backward(d: int, kept: _Kept, out: Several) -> tuple[_Nodes, Array]:
    """The gradients in the nodes and in y.

    S scales a difference and a factor in opposite ways, so it matters only through the gain.
    There it is one more divided difference, of values 1 with alternating signs. Below, in_a is
    the gradient in a, and for S and the gain that in their logarithms.
    """
    nodes, runs, steps, brackets = kept
    x, zeros = nodes.x, jnp.zeros_like(nodes.x)

    def put(sums: Several, difference: Array, gain: Array, offset: Array, w: Windows) -> Several:
        in_x = w.newest.scatter(sums[2] + offset, -offset)
        return [w.first.scatter(sums[0], difference), w.first.scatter(sums[1], gain), in_x]

    def step(state: Several, known: tuple[Array, _Steps, Several]) -> tuple[Several, None]:
        j, s, (difference, offset, gain) = known
        sums, later, in_middles = state[:3], state[3:5], state[5:]
        # The gains of later steps, on the left and on the right, have the factor offset + middle.
        shares = [
            a / jnp.where(a == 0, 1, s.offset + b)
            for a, b in zip(later, nodes.middles, strict=True)
        ]
        in_middles = [a + b for a, b in zip(in_middles, shares, strict=True)]
        later = [
            later[0] + jnp.where(s.softness < 0, gain, 0),
            later[1] + jnp.where(s.softness < 0, 0, gain),
        ]
        offset = (offset + add(shares)) / nodes.unit
        in_scaled, in_s, in_x = runs.at_windows(j, partial(put, sums, difference, gain, offset))

        # Both differences are over the window's width, and come from those of the degree below.
        relative = (in_scaled * s.differences).sum(1, keepdims=True) + in_s
        in_width = -relative / _widths(x, d, runs, j)
        in_x += preceding(in_width, j, d) - in_width
        in_scaled, in_s = in_scaled / (1 + s.ratios), in_s / (1 + s.ratios)
        lower = preceding(s.ratios * in_scaled) - in_scaled, preceding(s.ratios * in_s) + in_s
        return [*lower, in_x, *later, *in_middles], None

    found = _through_brackets(steps, brackets, out)
    start = [jnp.zeros_like(out[0]), *[zeros] * 6]
    (in_y, _, in_x, *sides), _ = lax.scan(step, start, (_degrees(d), steps, found), reverse=True)
    firsts = zip(sides[:2], sides[2:], nodes.middles, strict=True)
    in_middles = [b + a / jnp.where(a == 0, 1, middle) for a, b, middle in firsts]
    low = found[2][: taylor.LOW_DEGREE].sum(0)
    in_limits = [-low / nodes.limits[0], (low - add(sides[:2])) / nodes.limits[1]]
    return _Nodes(in_x, zeros, in_middles, in_limits), in_y


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _expanded(d: int, nodes: _Nodes, y: Array) -> Several:
    return _forward(d, nodes, y)[0]


_expanded.defvjp(_forward, _backward)


def coefficients(x: Array, y: Array, gaps: taylor.Gaps[Array], d: int) -> Several:
    """`taylor.coefficients`, with first derivatives in reverse mode only."""
    middles = [-gaps.left / gaps.unit / 2, gaps.right / gaps.unit / 2]
    return _expanded(d, _Nodes(x, gaps.unit, middles, taylor.limits(gaps)), y)


@dataclass(frozen=True)
class _Build(Operation):
    d: int
    monotone: bool

    def results(self, x: Array, y: Array) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((x.shape[0] - 1, joining.DEGREE + 1, y.shape[1]), y.dtype)]

    def is_linear(self, names: set[str]) -> bool:
        return names == {"y"} and not self.monotone

    def plain(self, work: Workload, x: Array, y: Array) -> Kernel:
        return Kernel(lambda x, y: [assembly.series(x, y, self.d, self.monotone)], _tile(work, y))

    def _in_lanes(self, x: Array, y: Array) -> Array:
        found = assembly.joined(x[:, None], y, self.d, self.monotone, coefficients)
        return jnp.moveaxis(found, -1, 1)

    def forward(self, work: Workload, x: Array, y: Array) -> Kernel:
        return Kernel(lambda x, y: [side_by_side(self._in_lanes)(x, y)], _tile(work, y))

    def vjp(self, work: Workload, wrt: frozenset[str], x: Array, y: Array) -> Kernel:
        def gradients(x: Array, y: Array, out: Array) -> dict[str, Array]:
            found = zip("xy", jax.vjp(self._in_lanes, x, y)[1](out), strict=True)
            return {name: gradient for name, gradient in found if name in wrt}

        function = side_by_side(gradients, may_share="x" not in wrt)
        return Kernel(lambda out, x, y: function(x, y, out[0]), _tile(work, y))


def _tile(work: Workload, y: Array) -> float:
    return max(1, sizes.KNOTS // max(1, math.prod(y.shape))) if work.cpu else math.inf


def series(x: Array, y: Array, d: int, monotone: bool) -> Array:
    """`assembly.series` as one operation."""
    return bind(_Build(d, monotone), {}, x=x, y=y)[0]
