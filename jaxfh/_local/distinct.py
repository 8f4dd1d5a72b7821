"""A shorter copy of the local method, for nodes that do not repeat. It needs float64.

Without repeats, each node's windows are known beforehand, and no loop over the degrees is needed.
So this compiles in a third of the time of `taylor.coefficients`. It forms the factors of each
divided difference outright, which could leave the range of float32.

With u = (t − x_k)/unit, let u_0 = 0, u_1, … u_d be the nodes in the order in which the windows of
node k take them in. As in `taylor`, its polynomial is then

    y_k + Σ_j s_j · π_j(u) · Σ_{i ≤ j} c_ji (y_i − y_k)

where π_j(u) = Π_{l < j} (u − u_l), c_ji = Π_{l ≤ j, l ≠ i} 1/(u_i − u_l), and s_j is the share.
"""

import math
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._engine.arrays import Index, add, namespace, ratio, take
from jaxfh._local import joining, taylor
from jaxfh._local.taylor import Nodes, Runs


def _neighbours(centres: Index, count: int, d: int) -> Index:
    """On a first axis, the nodes 0 … d of each centre, and then the five that it lies amid."""
    xp = namespace(centres)
    centres = xp.asarray(centres)[None]
    j = np.arange(d + 1, dtype=np.int32)[:, None]
    taken_in = taylor.windows(centres, Runs(before=centres, after=count - 1 - centres), j).newest
    amid = xp.clip(centres + np.arange(-2, 3, dtype=np.int32)[:, None], 0, count - 1)
    return xp.concatenate([taken_in, amid])


def _middle_one(amid: Array) -> tuple[Nodes, Array]:
    """`Nodes.inner` of five nodes, and one over its unit. Each division takes long to compile."""
    gaps = amid[1:] - amid[:-1]
    short = jnp.minimum(gaps[:-1], gaps[1:])
    long = jnp.maximum(gaps[:-1], gaps[1:])
    unit = lax.stop_gradient(gaps[1:2] + gaps[2:3])
    above = jnp.concatenate([jnp.where(short > 0, long, 1), jnp.ones_like(unit)])
    below = jnp.concatenate([jnp.where(short > 0, short, 1), unit])
    *uneven, per_unit = ratio(above, below)
    limits = taylor.gain_limits(1 + reduce(jnp.maximum, uneven) / 2)
    scaled_gaps = [gaps[1] * per_unit, gaps[2] * per_unit]
    return Nodes(x=amid[2], unit=unit[0], gaps=scaled_gaps, limits=limits), per_unit


def _shares(u: Array, factors: Array, nodes: Nodes, j: np.ndarray) -> Array:
    """s_j: the product of the fadings of all steps up to j."""
    d = len(j)
    left, right = (
        math.prod(jnp.where(step < j, jnp.abs(middle - u[step])[None], 1) for step in range(d))
        for middle in taylor.middles(nodes)
    )
    gain = add(list(jnp.abs(factors))) * jnp.maximum(left, right)
    limit = jnp.where(j <= taylor.LOW_DEGREE, nodes.limits[0][None], nodes.limits[1][None])
    fading = jnp.where(j <= 2, 1, taylor.fading(gain / limit))  # a parabola is always kept
    return reduce(jnp.multiply, (jnp.where(step < j, fading[step][None], 1) for step in range(d)))


def _multiplied(u: Array, steps: Array) -> list[Array]:
    """The coefficients of u, u² and u³ in Σ_j step_j · π_j(u), by Horner's rule."""
    *lower, linear = steps
    square = cube = jnp.zeros_like(linear)
    for step, root in zip(lower[::-1], u[len(lower) : 0 : -1, :, None], strict=True):
        cube = square - root * cube
        square = linear - root * square
        linear = step - root * linear
    return [linear, square, cube]


def series(x: Array, y: Array, d: int, piece: Array | None = None) -> tuple[Array, Array]:
    """`joining.series` of all pieces or of just one, and the slopes at their nodes.

    The nodes must allow the degree d.
    """
    centres = np.arange(len(x), dtype=np.int32)
    index = jnp.asarray(_neighbours(centres if piece is None else piece + centres[:2], len(x), d))
    near, amid = jnp.split(take(x, index), [d + 1])
    nodes, per_unit = _middle_one(amid)
    per_unit = per_unit[None]
    u = (near - near[:1]) * per_unit

    # The c_ji, on the axes (i, j, centres). The other arrays have the last two of these.
    j = np.arange(1, d + 1)[:, None]
    i = np.arange(d + 1)[:, None, None]
    distances = (((near - other[None]) * per_unit)[:, None] for other in near)
    product = math.prod(
        jnp.where((step <= j) & (step != i), apart, 1) for step, apart in enumerate(distances)
    )
    factors = jnp.where(i <= j, 1 / product, 0)

    values = take(y, index[: d + 1])
    rises = values - values[:1]
    differences = add([c[..., None] * rise[None] for c, rise in zip(factors, rises, strict=True)])
    steps = _shares(u, factors, nodes, j)[..., None] * differences
    coefficients = _multiplied(u, steps)
    columns = jax.tree.map(lambda a: a[:, None], nodes)
    pieces = joining.curved(values[0], coefficients, columns).swapaxes(1, 2)
    return pieces, coefficients[0] * per_unit.T
