"""The weights ζ, ξ and η. The formulas take NumPy or JAX arrays; docs/method.md has them."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxfh._arrays import namespace, nan_unless


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Weights:
    """What `jaxfh.weights` returns: a pytree, with everything in ascending order of x.

    Attributes:
        x: The sorted nodes, of shape (n+1,).
        order: The permutation that sorts the caller's nodes, of shape (n+1,).
        h: The unit in which the weights measure distances.
        zeta: The lower end's weights, of shape (e, d).
        xi: The Floater–Hormann weights, of shape (n+1,).
        eta: The upper end's weights, of shape (e, d).
    """

    x: Array
    order: Array
    h: Array
    zeta: Array
    xi: Array
    eta: Array

    @property
    def d(self) -> int:
        """The degree of the local polynomials."""
        return self.zeta.shape[-1]

    @property
    def e(self) -> int:
        """The number of extra polynomials at each end."""
        return self.zeta.shape[-2]


Weights.__module__ = "jaxfh"  # pickles must not depend on the private module


def floats(w: Weights) -> list[Array]:
    """The leaves that have derivatives: all but `order`."""
    return [w.x, w.h, w.zeta, w.xi, w.eta]


def unit(x: Any, d: int) -> Any:
    """The mean spacing of sorted nodes, stretched for high d so that 1/d! fits float32."""
    if len(x) == 1:
        return namespace(x).ones_like(x[0])
    return (x[-1] - x[0]) * ((1 if d <= 16 else d / 5) / (len(x) - 1))


def _running_products(rows: Any) -> Any:
    """`cumprod` along axis −2. JAX's own has a gradient that takes seconds to compile."""
    if isinstance(rows, np.ndarray):
        return np.cumprod(rows, -2)
    step = 1
    while step < rows.shape[-2]:
        widths = [(0, 0, 0)] * (rows.ndim - 2) + [(step, -step, 0), (0, 0, 0)]
        rows = rows * lax.pad(rows, np.ones((), rows.dtype), widths)
        step *= 2
    return rows


def zeta_xi_eta(x: Any, h: Any, d: int, e: int) -> tuple[Any, Any, Any]:
    """The weights of sorted nodes, which may have leading batch axes.

    ω(i, j, k) = left[j−i, j] · right[k−j, j], the products of h/(x_j − x_l) over the nearest
    nodes on each side. Infinite padding makes a product 0 where it runs out of nodes.
    """
    xp, n = namespace(x), x.shape[-1] - 1
    far = xp.full((*x.shape[:-1], d), np.inf, x.dtype)
    padded = xp.concatenate([-far, x, far], -1)
    steps = np.arange(d + 1)[None, :, None] * np.array([-1, 1])[:, None, None]
    distances = x[..., None, None, :] - padded[..., (d + steps) + xp.arange(n + 1)[None, None]]
    own = (steps == 0)[(None,) * (x.ndim - 1)]
    products = _running_products(xp.where(own, 1, h / xp.where(own, 1, distances)))
    left, right = products[..., 0, :, :], products[..., 1, :, :]

    def signs(exponent: Any) -> Any:
        return (1 - 2 * (exponent % 2)).astype(x.dtype)[(None,) * (x.ndim - 1)]

    windows = signs(np.arange(d + 1)[:, None]) * left * right[..., ::-1, :]
    xi = signs(xp.arange(n + 1)) * windows.sum(-2)

    p, j = np.mgrid[1 : e + 1, :d]  # j counts nodes from the end in question
    rest = np.maximum(d - p - j, 0)
    used = (j <= d - p).astype(x.dtype)[(None,) * (x.ndim - 1)]
    zeta = signs(p) * used * left[..., j, j] * right[..., rest, j]
    eta = signs(n - d + p) * used * right[..., j, n - j] * left[..., rest, n - j]
    return zeta, xi, eta[..., ::-1]


def build(x: Any, d: int, e: int) -> Weights:
    """The weights of nodes in any order: all NaN if a node is repeated or not finite."""
    xp = namespace(x)
    order = xp.argsort(x, stable=True).astype(np.int32)
    x = x[order]
    poison = nan_unless(xp.isfinite(x).all() & (xp.diff(x) > 0).all(), x.dtype)
    x = x * poison
    h = unit(x if xp is np else lax.stop_gradient(x), d) * poison  # r does not depend on h
    zeta, xi, eta = zeta_xi_eta(x, h, d, e)
    return Weights(x, order, h, zeta, xi * poison, eta)


def in_dtype(w: Weights, dtype: Any) -> Weights:
    """The same weights in `dtype`, recomputed because a cast would not add digits."""
    if w.x.dtype == dtype:
        return w
    return replace(build(w.x.astype(dtype), w.d, w.e), order=w.order)
