"""A Taylor polynomial at each node, of the highest degree that its neighbourhood bears.

A run is a stretch of sorted nodes with no repeat. Around each node, a window grows within its
run by one node at a time, and Newton's form gives the step to the next degree:

    term_j(t) = y[window j] · π_j(t),    π_j(t) = Π (t − x_l) over window j − 1

Let S be the sum of the absolute factors of y in that divided difference. Then S · |π_j| is the
gain by which the step amplifies noise, and steps whose gain is too large are faded out.

S itself scales as the spacing to the power −j, and would leave the range of float32. So only
ratios are formed: y[window]/S, S · π_j, and the S of one window over that of the next.

The nodes are on the first axis of every array. x is a column, and y has one for each channel.
"""

from typing import Generic, NamedTuple

import numpy as np

from jaxfh._engine.arrays import A, Index, constant, fold, namespace, ratio, shifted, take

LOW_DEGREE = 4  # up to which a step may have the larger gain
LOW_GAIN, HIGH_GAIN = 16.0, 2.0  # the limits, in units of a parabola's gain
LEAST_LIMIT = 8.0  # it decides the degree at the ends of even nodes, which is between 9 and 10
FADE = 0.4  # a step is gone when its gain is this much over the limit


class Gaps(NamedTuple, Generic[A]):
    """The two gaps beside each node. They are 0 at the ends of a run."""

    left: A
    right: A
    unit: A  # their sum, as a constant, in which the node's polynomial measures t − x_k


class _Windows(NamedTuple, Generic[A]):
    """The windows of one degree, by their first nodes."""

    without_first: A  # the S of the window less its first node, over its own S
    without_last: A
    difference: A  # y[window]/S, which is at most max|y|


class _Polynomials(NamedTuple, Generic[A]):
    """The state of each node's polynomial after some steps."""

    taylor: A  # (nodes, 3, channels): its coefficients of the powers 1, 2 and 3
    product: A  # (nodes, 3): the same of the next π, times the last S
    middles: A  # (nodes, 2): the values of that product in the middles of the two gaps
    share: A  # how much of the last step was taken


def gaps_of(x: A) -> Gaps[A]:
    """The gaps of sorted nodes."""
    left, right = x - shifted(x, -1), shifted(x, 1) - x
    return Gaps(left, right, constant(namespace(x).where(left + right > 0, left + right, 1)))


def room(gaps: Gaps[A], d: int) -> tuple[A, A]:
    """How many nodes of its run lie before and after each node, counted up to d."""
    xp, count = namespace(gaps.left), len(gaps.left)
    k, steps = xp.arange(count, dtype=np.int32), xp.arange(d, dtype=np.int32)[:, None]
    starts = take(gaps.left[:, 0], xp.maximum(k[None] - steps, 0)) == 0
    stops = take(gaps.right[:, 0], xp.minimum(k[None] + steps, count - 1)) == 0
    return xp.where(starts, steps, d).min(0), xp.where(stops, steps, d).min(0)


def window_start(before: A, after: A, j: Index) -> A:
    """The first node of each node's window of degree j: centred, as far as its run allows."""
    xp = namespace(before, j)
    return xp.arange(len(before), dtype=np.int32) - xp.minimum(
        xp.maximum(j >> 1, j - after), before
    )


def limits(gaps: Gaps[A]) -> list[A]:
    """The gain that a step of low degree may have at each node, and one of high degree.

    They follow the gain of a parabola there or at a neighbour, which is about a spline's.
    """
    xp = namespace(gaps.left)
    short, long = xp.minimum(gaps.left, gaps.right), xp.maximum(gaps.left, gaps.right)
    uneven = ratio(xp.where(short > 0, long, 1), xp.where(short > 0, short, 1))
    parabola = 1 + xp.maximum(uneven, xp.maximum(shifted(uneven, -1), shifted(uneven, 1))) / 2
    return [xp.maximum(LEAST_LIMIT, factor * parabola) for factor in (LOW_GAIN, HIGH_GAIN)]


def _widened(w: _Windows[A], width: A, exists: A) -> _Windows[A]:
    """The windows of the next degree. Each joins two, and has S = (S_lower + S_upper)/width."""
    xp, lower, upper = namespace(width), shifted(w.without_last, 1), w.without_first
    lower, upper = ratio(lower, lower + upper), ratio(upper, lower + upper)
    difference = upper * shifted(w.difference, 1) - lower * w.difference
    return _Windows(
        xp.where(exists, upper * width, 1),
        xp.where(exists, lower * width, 1),
        xp.where(exists, difference, 0),
    )


def scaled_differences(x: np.ndarray, y: np.ndarray, order: int) -> np.ndarray:
    """y[window]/S for the windows of one degree on distinct nodes, by their first nodes."""
    w, k = _Windows(np.ones_like(x), np.ones_like(x), y), np.arange(len(x))
    for j in range(1, order + 1):
        w = _widened(w, x[np.minimum(k + j, len(x) - 1)] - x, (k + j < len(x))[:, None])
    return w.difference


def _faded(gain: A, limit: A, j: Index) -> A:
    """1 up to the limit of the gain, and then smoothly down to 0."""
    xp = namespace(gain)
    z = xp.clip((ratio(gain, limit) - 1) / FADE, 0, 1)
    return xp.where(j <= 2, 1, 1 - z * z * (3 - 2 * z))


def coefficients(x: A, y: A, gaps: Gaps[A], d: int) -> list[A]:
    """The coefficients of ((t − x_k)/unit)^1, 2 and 3, each of the shape of y."""
    xp, last = namespace(x, y), len(x) - 1
    (before, after), (low, high) = room(gaps, d), limits(gaps)
    middles = xp.concatenate([-gaps.left, gaps.right], 1) / 2

    def step(
        state: tuple[_Windows[A], _Polynomials[A]], j: Index
    ) -> tuple[_Windows[A], _Polynomials[A]]:
        w, p = state
        width = take(x, xp.minimum(xp.arange(last + 1, dtype=np.int32) + j, last)) - x
        w = _widened(w, width, (after >= j)[:, None])

        first = window_start(before, after, j)
        leftwards = first < window_start(before, after, j - 1)
        old_over_new = xp.where(leftwards[:, None], *(take(a, first) for a in w[:2]))
        goes_on = (p.share > 0) & (before + after >= j)[:, None]
        scale = ratio(goes_on.astype(x.dtype), old_over_new)
        product, at_middles = p.product * scale, p.middles * scale
        gain = xp.maximum(xp.abs(at_middles[:, :1]), xp.abs(at_middles[:, 1:]))
        share = p.share * _faded(gain, xp.where(j <= LOW_DEGREE, low, high), j)
        taylor = p.taylor + (share * product)[..., None] * take(w.difference, first)[:, None]

        # The next π has the factor t − x_l of the node that has just joined the window.
        offset = x - take(x, xp.where(leftwards, first, xp.minimum(first + j, last)))
        product = product * offset + xp.pad(product[:, :-1], ((0, 0), (1, 0))) * gaps.unit
        return w, _Polynomials(taylor, product, at_middles * (offset + middles), share)

    ones, nothing = xp.ones_like(x), xp.zeros((len(y), 3, y.shape[1]), y.dtype)
    linear = xp.pad(gaps.unit, ((0, 0), (0, 2)))
    start = _Windows(ones, ones, y), _Polynomials(nothing, linear, middles, ones)
    found = fold(step, start, xp.arange(1, d + 1, dtype=np.int32))[1].taylor
    return [found[:, power] for power in range(3)]
