"""Between two nodes, the polynomial of degree 7 that matches three derivatives at each.

Its eight Bézier points rise from the left value to the right one in seven steps. Each node
sets the three steps beside it, and the middle step is what remains.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial, chebyshev

from jaxfh._engine.arrays import A, dot, namespace
from jaxfh._local.taylor import Nodes

DEGREE = 7


def steps(taylor: list[A], reach: A, side: int) -> list[A]:
    """The three steps nearest each node, in the interval on its left (−1) or right (1) side.

    `reach` is that interval's length in the node's unit.
    """
    first = taylor[0] * reach / 7
    bend, twist = taylor[1] * reach * reach * (side / 21), taylor[2] * reach * reach * reach / 35
    return [first, first + bend, first + 2 * bend + twist]


@cache
def _series_of_parts() -> np.ndarray:
    """For each step, the series of the polynomial that rises by 1 there alone; last, that of 1."""
    up, down = Polynomial([0.5, 0.5]), Polynomial([0.5, -0.5])
    bernstein = [math.comb(DEGREE, i) * up**i * down ** (DEGREE - i) for i in range(DEGREE + 1)]
    series = np.array([chebyshev.poly2cheb(b.coef) for b in bernstein])
    return np.r_[np.cumsum(series[::-1], 0)[::-1][1:], np.eye(1, DEGREE + 1)]


def series(y: A, taylor: list[A], nodes: Nodes[A]) -> A:
    """The Chebyshev coefficients of each interval, on a new last axis. An empty one is constant."""
    xp = namespace(y, *taylor)
    a, b, c = (step[:-1] for step in steps(taylor, nodes.gaps[1], 1))
    g, f, e = (step[1:] for step in steps(taylor, nodes.gaps[0], -1))
    rise = xp.where(nodes.gaps[1][:-1] > 0, y[1:] - y[:-1], 0)
    parts = xp.stack([a, b, c, rise - (a + b + c + e + f + g), e, f, g, y[:-1]], -1)
    matrix: A = xp.asarray(_series_of_parts(), y.dtype)
    return dot(parts.reshape(-1, DEGREE + 1), matrix).reshape(parts.shape)
