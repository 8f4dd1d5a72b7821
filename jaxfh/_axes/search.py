"""Finding each query's interval among sorted edges. Beyond the ends it is the outermost one."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._engine.arrays import A, ceil_div, constant, namespace, take
from jaxfh._engine.branches import any_in_batch

EVEN = 0.49  # the `unevenness` below which `guess` is right
_WAYS = 16


def position(t: A, edges: A) -> A:
    """Where t would be, counted in edges, if they were evenly spaced."""
    span = edges[-1] - edges[0]
    return (t - edges[0]) * ((len(edges) - 1) / namespace(edges).where(span > 0, span, 1))


def unevenness(edges: A) -> A:
    """The largest distance of an edge from its place on an even grid, in spacings."""
    xp = namespace(edges)
    edges = constant(edges)
    return xp.abs(position(edges, edges) - xp.arange(len(edges), dtype=edges.dtype)).max()


def index_below(place: Array, last: int) -> Array:
    """A place rounded down into 0 … last. A NaN gets some valid index."""
    return lax.clamp(jnp.int32(0), place.astype(jnp.int32), jnp.int32(last))


def bisect(edges: Array, t: Array) -> Array:
    """The interval of t, by a binary search without branches."""
    t, edges = lax.stop_gradient((t, edges))
    low = jnp.zeros(t.shape, jnp.int32)
    length = len(edges) - 1  # t is in one of so many intervals from `low` on
    while length > 1:
        half = length // 2
        low += jnp.where(t >= take(edges, low + half), jnp.int32(half), 0)
        length -= half
    return low


def multisect(edges: Array, t: Array) -> Array:
    """The same, by cutting sixteen ways. It compares more, but has fewer steps to compile."""
    t, edges = lax.stop_gradient((t, edges))
    low = jnp.zeros(t.shape, jnp.int32)
    length = len(edges) - 1
    last = length - 1
    while length > 1:
        step = ceil_div(length, _WAYS)
        cuts = lax.expand_dims(np.arange(step, length, step, dtype=np.int32), range(t.ndim))
        passed = t[..., None] >= take(edges, jnp.minimum(low[..., None] + cuts, last))
        low = jnp.minimum(low + step * passed.sum(-1, jnp.int32), last)
        length = step
    return low


def guess(edges: Array, t: Array) -> Array:
    """The same for edges within half a spacing of their places, so that only one is in doubt."""
    edge = index_below(position(t, edges) + 0.5, len(edges) - 2)
    return jnp.maximum(edge - (t < take(edges, edge)).astype(jnp.int32), 0)


def interval(edges: Array, t: Array, uneven: Array) -> Array:
    """`guess` if the `unevenness` of the edges allows it, and else `bisect`."""
    return lax.cond(any_in_batch(~(uneven < EVEN)), bisect, guess, *lax.stop_gradient((edges, t)))


def middles(x: A) -> A:
    """A point between each two sorted nodes. It is the upper one if no float lies between them."""
    xp = namespace(x)
    halfway = x[:-1] + xp.diff(x) / 2
    return xp.where(halfway > x[:-1], halfway, x[1:])


def nearest(x: A, t: A, many: bool) -> A:
    """The nearest node, by a search that is quick to run for `many` queries, or else to compile.

    On almost even nodes it may give one that is up to three times as far.
    """
    if isinstance(x, np.ndarray):
        return np.abs(np.clip(t, x[0], x[-1])[..., None] - x).argmin(-1)
    t, x = lax.stop_gradient((t, x))

    def by_search() -> Array:
        find = bisect if many else multisect
        return find(jnp.concatenate([x[:1], middles(x), x[-1:]]), t)

    def by_rounding() -> Array:
        return index_below(position(t, x) + 0.5, len(x) - 1)

    if not many:
        return by_search()
    return lax.cond(any_in_batch(~(unevenness(x) < 0.25)), by_search, by_rounding)


def key(t: Array, edges: Array) -> Array:
    """What to search for if the outermost intervals may be empty: t, moved into the others."""
    t, first, last = lax.stop_gradient((t, edges[0], edges[-1]))
    # Next to 0 lies a subnormal number, which XLA takes for 0.
    before = jnp.minimum(jnp.nextafter(last, first), last - jnp.finfo(last.dtype).tiny)
    return jnp.maximum(jnp.minimum(t, before), first)
