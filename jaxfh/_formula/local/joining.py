"""Between two nodes, the polynomial of degree 7 that matches three derivatives at each.

Its eight Bézier points rise from the left value to the right one in seven steps. Each node
sets the three steps beside it, and the middle step is what remains.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial, chebyshev

from jaxfh._formula.local.taylor import Gaps
from jaxfh._jax.arrays import A, add, namespace

DEGREE = 7


def steps(taylor: A, reach: A, side: int) -> list[A]:
    """The three steps nearest each node, in the interval on its left (−1) or right (1) side.

    `reach` is that interval's length in the node's unit.
    """
    reach = reach[None]
    first = taylor[0] * reach / 7
    bend, twist = taylor[1] * reach * reach * (side / 21), taylor[2] * reach * reach * reach / 35
    return [first, first + bend, first + 2 * bend + twist]


@cache
def _series_of_steps() -> np.ndarray:
    """For each step, the Chebyshev series of the polynomial that rises by 1 there alone."""
    up, down = Polynomial([0.5, 0.5]), Polynomial([0.5, -0.5])
    bernstein = [math.comb(DEGREE, i) * up**i * down ** (DEGREE - i) for i in range(DEGREE + 1)]
    series = np.array([chebyshev.poly2cheb(b.coef) for b in bernstein])
    return np.cumsum(series[::-1], 0)[::-1][1:]


def series(y: A, taylor: A, gaps: Gaps[A]) -> A:
    """The Chebyshev coefficients (intervals, 8, channels). An empty interval is constant."""
    xp = namespace(y, taylor)
    a, b, c = (step[:, :-1] for step in steps(taylor, gaps.right / gaps.unit, 1))
    g, f, e = (step[:, 1:] for step in steps(taylor, gaps.left / gaps.unit, -1))
    rise = xp.where(gaps.right[None, :-1] > 0, y[:, 1:] - y[:, :-1], 0)
    parts = [y[:, :-1], a, b, c, rise - (a + b + c + e + f + g), e, f, g]
    factors = np.r_[np.eye(1, DEGREE + 1), _series_of_steps()].astype(y.dtype)
    terms = [part.T[:, None] * row[None, :, None] for part, row in zip(parts, factors, strict=True)]
    return add(terms[::-1])  # the value last, so that the small terms keep their digits
