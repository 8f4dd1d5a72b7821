"""The quotient for many queries and few channels, as sums of fractions over the nodes.

Benchmark: values.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxfh._engine.arrays import add, power_of_two, take
from jaxfh._engine.tiling import threaded_scan
from jaxfh._engine.workarounds import materialise_pair
from jaxfh._rational.kernels import zones
from jaxfh._rational.kernels.fractions import Style
from jaxfh._rational.kernels.zones import Anchored, Series, two_sums, zone_sums
from jaxfh._rational.quotient import Place
from jaxfh._rational.weights import OnLine


def _divide(a: Series, b: Series) -> Series:
    """The quotient c of two series, from a_k = Σ_{i ≤ k} b_{k−i} c_i."""
    c: Series = []
    for k in range(len(a)):
        c.append(add([a[k], *(-b[k - i] * c[i] for i in range(k))]) / b[0])
    return c


def _sums(q: Anchored, w: OnLine, columns: list[Array], style: Style) -> list[Series]:
    """The numerator of each column, and last the denominator: that of a column of ones."""
    if len(columns) == 1:
        return two_sums(q, w, lambda weight, _, y: [weight * y, weight], columns, style)
    count = len(columns) + 1
    ones = jnp.ones_like(columns[0])
    if style is Style.REDUCED:
        each = ([column] for column in [*columns, ones])
        return [two_sums(q, w, lambda weight, _, y: [weight * y], own, style)[0] for own in each]

    def of_pair(_: None, step: tuple[Array, Array]) -> tuple[None, list[list[Array]]]:
        """Two columns at a time share their divisions."""
        pair, x = step
        both = two_sums(
            q._replace(x=x), w, lambda weight, _, a, b: [weight * a, weight * b], [*pair], style
        )
        # Benchmark: workarounds, stored_pass.
        store = materialise_pair if style is Style.UNROLLED else list
        return None, [store(of_order) for of_order in zip(*both, strict=True)]

    pairs = jnp.stack(columns + [ones] * (1 + count % 2)).reshape(-1, 2, len(ones))
    # Each pass gets a copy of x. From JAX 0.10.2 to 0.12.2, XLA would else store the terms that
    # they have in common. Benchmark: workarounds, copies_of_x.
    _, by_order = threaded_scan(of_pair, None, (pairs, jnp.tile(q.x, (len(pairs), 1))))
    return [[halves[c % 2][c // 2] for halves in by_order] for c in range(count)]


def derivatives(
    w: OnLine, y: Array, t: Array, shift: Array | None, orders: range, style: Style, anchored: bool
) -> tuple[list[Array], Array]:
    """Consecutive derivatives, each (m, channels), and if `anchored` 1/Σ w_j/(t − x_j)."""
    q = zones.anchored(w, t, shift, style, terms=orders.stop)
    if not anchored:
        q = q._replace(t=t * w.per_unit)
    largest = jnp.abs(y).max(0)
    y = y + 0 * largest  # a NaN spoils its channel, at nodes too
    scale = power_of_two(largest)  # so that y/δ cannot overflow
    *numerators, denominator = _sums(q, w, list(jnp.unstack(y / scale, axis=1)), style)
    quotients = [_divide(numerator, denominator) for numerator in numerators]

    def derivative(nu: int, channel: int) -> Array:
        # One factor at a time, with y's scale second, since a power of the unit may overflow.
        units = [k * w.per_unit / q.unit for k in range(1, nu + 1)]
        out = math.prod([*units[:1], scale[channel], *units[1:]], start=quotients[channel][nu])
        return out if nu else jnp.where(q.hit, take(y[:, channel], q.nearest), out)

    out = [jnp.stack([derivative(nu, c) for c in range(y.shape[1])], -1) for nu in orders]
    return out, q.offset / denominator[0]


def amplification(w: OnLine, at: Place, style: Style) -> Array:
    """`quotient.amplification`, if no node belongs to both ends."""
    q = zones.scaled(w, at)

    def numerators(weight: Array, u: Array) -> list[Array]:
        """Of |w_j/u| and of w_j/u."""
        return [jnp.where(u < 0, -jnp.abs(weight), jnp.abs(weight)), weight]

    shares = list(zone_sums(q, w, numerators, [], style))
    size = add([jnp.abs(absolute[0]) for absolute, _ in shares])
    signed = add([own[0] for _, own in shares])
    return size / (signed * jnp.sign(take(w.xi, q.nearest)))
