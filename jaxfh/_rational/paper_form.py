"""The public `Weights`, which hold the paper's form, and the curve of a table beyond its ends."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._curves.extrapolation import Outside, Side
from jaxfh._engine import arrays
from jaxfh._engine.arrays import Flag, dot, is_traced, namespace, nan_unless, on_device, only
from jaxfh._engine.pytrees import Frozen
from jaxfh._engine.sharding import jit_auto
from jaxfh._inputs.options import Scheme
from jaxfh._method import NodeSet
from jaxfh._pieces.polynomial import Pieces
from jaxfh._rational import candidates, weights
from jaxfh._rational.barycentric import Barycentric, interpolant
from jaxfh._rational.weights import OnLine

_QUADRATURE_POINTS = 64
_CONTINUED = Outside((Side("rational"), Side("rational")))


@dataclass(frozen=True, eq=False)
class Weights(Frozen):
    """What `jaxfh.weights` returns: a pytree, with everything in ascending order of x.

    Attributes:
        x: The sorted nodes, of shape (n+1,).
        order: The permutation that sorts the caller's nodes, of shape (n+1,).
        h: The unit in which the weights measure distances.
        zeta: The lower end's weights, of shape (e, d).
        xi: The Floater–Hormann weights, of shape (n+1,).
        eta: The upper end's weights, of shape (e, d).
        balanced: True, False, or None if the nodes decided. It is static.

    Examples:
        >>> w = jaxfh.weights([2, 0, 1], d=1)
        >>> print(w.x, w.xi, w.d, w.e)
        [0. 1. 2.] [-1.  2. -1.] 1 0
    """

    _leaves = ("x", "order", "h", "zeta", "xi", "eta")
    _static = ("balanced",)

    x: Array
    order: Array
    h: Array
    zeta: Array
    xi: Array
    eta: Array
    balanced: bool | None = False

    @property
    def d(self) -> int:
        """The degree of the local polynomials."""
        return self.zeta.shape[-1]

    @property
    def e(self) -> int:
        """The number of extra polynomials at each end."""
        return self.zeta.shape[-2]


def unordered(x: Array, h: Array, zeta: Array, xi: Array, eta: Array) -> Weights:
    """Weights without `order`, an integer leaf that `grad` would refuse in a table."""
    return Weights(x=x, order=cast(Array, None), h=h, zeta=zeta, xi=xi, eta=eta)


def from_paper(w: Weights) -> OnLine:
    """The weights as the kernels take them."""
    return weights.scaled(w.x, w.zeta, w.xi, w.eta, w.h)


def to_paper(w: OnLine, balanced: Flag) -> Weights:
    """The inverse of `from_paper`. For balanced weights, h lies between the two ends' units."""
    xp = namespace(w.x)
    lower, upper = w.units
    between = xp.sqrt(lower) * xp.sqrt(-upper)
    h = xp.where(balanced, between, weights.mean_unit(w.x, w.zeta.shape[1]))
    return unordered(
        x=w.x,
        h=h,
        zeta=weights.in_unit(w.zeta, lower / h) * w.size,
        xi=w.xi * w.size,
        eta=weights.in_unit(w.eta, upper / h) * w.size,
    )


@jit_auto("scheme", "dtype")
def _traced_paper(w: OnLine, candidate: Array | None, scheme: Scheme, dtype: np.dtype) -> Weights:
    balanced, _ = candidates.options(scheme, candidate)
    return jax.tree.map(lambda a: a.astype(dtype), to_paper(w, balanced))


def paper_form(nodes: NodeSet[Barycentric], dtype: np.dtype, wide: bool = False) -> Weights:
    """The weights of nodes on a line. If traced, they may come from those in a `wide` dtype."""
    if is_traced(nodes.x):
        prepared = nodes.prepared(arrays.widest_dtype() if wide else dtype)
        return _traced_paper(prepared.w, prepared.candidate, nodes.scheme, dtype)
    prepared = nodes.host()
    balanced, _ = candidates.options(nodes.scheme, prepared.candidate)
    with np.errstate(all="ignore"):
        paper = to_paper(cast(OnLine, prepared.w), balanced)
        return jax.tree.map(lambda a: on_device(np.asarray(a, dtype)), paper)


class Continuation(NamedTuple):
    """r as the `Beyond` of its pieces. A channel whose pieces are inaccurate is NaN here too."""

    w: Weights

    def __call__(self, p: Pieces, orders: range, t: Array) -> list[Array]:
        valid = nan_unless(jnp.isfinite(p.series[0, 0]), t.dtype)
        out = interpolant(from_paper(self.w), p.y, _CONTINUED, plain_only=True)(t, orders)
        return [a * valid for a in out]

    def _rule(self, p: Pieces, above: Array, u: Array, v: Array) -> tuple[Array, Array]:
        """The points and weights of Gauss–Legendre in log(1 + distance/gap), from u to v."""
        units = from_paper(self.w).units
        end = jnp.where(above, p.breaks[-1], p.breaks[0])
        gap = -jnp.where(above, units[1], units[0])
        origin = gap + (u - end)
        reach = jnp.log1p((v - u) / origin)[..., None]

        abscissae, shares = np.array(np.polynomial.legendre.leggauss(_QUADRATURE_POINTS), u.dtype)
        grown = jnp.expm1(reach * (abscissae + 1) / 2)
        points = u[:, None] + origin[:, None] * grown
        return points, origin[:, None] * reach * shares / 2 * (1 + grown)

    def integral(self, p: Pieces, order: int, above: Array, u: Array, v: Array) -> list[Array]:
        """It is NaN if r has no digits at a limit."""
        points, widths = self._rule(p, above, u, v)
        if order < 0:
            # By parts, ∫ F from u to v is (v − u) F(u) + ∫ (v − t) r(t) dt.
            end = jnp.where(above, p.breaks[-1], p.breaks[0])
            up_to_u, its_widths = self._rule(p, above, end, u)
            widths = jnp.hstack([(v - u)[:, None] * its_widths, (v[:, None] - points) * widths])
            points = jnp.hstack([up_to_u, points])
        (values,) = self(p, only(max(order, 0)), points)
        return [dot(widths[:, None], values)[:, 0]]
