"""The interpolant of equation 14, which every kernel and derivative rule is tested against.

    r(t) = Σ_j w_j(t) y_j/(t − x_j)  /  Σ_j w_j(t)/(t − x_j)

Both sums are multiplied by δ = t − x_k, for the nearest node k, and near an end by the power
of the distance to it that clears the pole of ζ or η. Nothing is then singular near t, so
ordinary autodiff is right to any order, in t, y and x, at the nodes too.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._axes import search
from jaxfh._curves.extrapolation import ENDS
from jaxfh._engine.arrays import A, dot, namespace, power_of_two, rounded, take, total
from jaxfh._engine.unstable import taylor_mode
from jaxfh._rational.weights import AnyWeights, OnCircle, OnLine


class Place(NamedTuple, Generic[A]):
    """Queries as t = x_k + δ. The node k is their anchor, and the sum is never rounded."""

    k: A
    delta: A


def place(w: AnyWeights[A], t: A, shift: A | None = None, many: bool = False) -> Place[A]:
    """Anchor t, or t + shift, at its nearest node. `many` chooses the search."""
    x = w.axis.edges
    t = w.axis.wrap(rounded(t))
    k = search.nearest(x, t if shift is None else t + shift, many)
    delta = t - take(x, k) if shift is None else (t - take(x, k)) + shift
    return Place(k=w.axis.node_at(k), delta=delta)


def local_unit(w: AnyWeights[A], at: Place[A]) -> A:
    """A power of two near the distance to the second nearest node.

    Derivatives in t that are measured in it stay in range, however graded the nodes are.
    """
    xp = namespace(w.x, at.delta)
    gaps = namespace(w.x).diff(w.axis.edges)
    gaps = xp.pad(xp.where(gaps > 0, gaps, np.inf), 1, constant_values=np.inf)
    beside = xp.minimum(gaps[:-1], gaps[1:])
    beside = xp.where(beside < np.inf, beside, 1)
    return power_of_two(xp.maximum(take(beside, at.k), xp.abs(at.delta)))


def end_factors(z: A, e: int) -> list[A]:
    """z^−p for p = 0 … e, all times clip(z, −1, 1)^e. None of them exceeds 1.

    The common factor is continuous, so two kernels agree on it even if they round z differently.
    """
    xp = namespace(z)
    near = xp.abs(z) < 1
    small = xp.where(near, z, 1)
    reciprocal = 1 / xp.where(near, 1, z)
    factors = [small ** (e - p) * reciprocal**p for p in range(e + 1)]
    return [xp.where(z <= -1, -f, f) for f in factors] if e % 2 else factors


def _weight_functions(w: OnLine[A], anchor: A, delta: A) -> A:
    """w_j(t) = ζ_j(t) + ξ_j + η_j(t), cleared of its poles."""
    xp = namespace(w.x, delta)
    e, d = w.zeta.shape
    if e == 0:
        return w.xi
    z = xp.stack([((anchor - w.x[end]) + delta) / w.units[end] for end in ENDS])
    factors = xp.stack(end_factors(z, e))
    lower = factors[:, 0]
    upper = factors[:, 1]
    # Each row of ξ, ζ and η has its own end's factor, times the other end's for p = 0.
    of_rows = xp.concatenate([lower * upper[:1], upper[1:] * lower[:1]])
    rest = len(w.x) - d
    rows = [w.xi[None], xp.pad(w.zeta, ((0, 0), (0, rest))), xp.pad(w.eta, ((0, 0), (rest, 0)))]
    return dot(xp.moveaxis(of_rows, 0, -1), xp.concatenate(rows))


def _is_anchor(w: AnyWeights[A], at: Place[A]) -> A:
    # Nodes are compared, since comparing indices can make the compiler of JAX 0.12.1 abort.
    return w.x == take(w.x, at.k)[..., None]


def terms(w: AnyWeights[A], at: Place[A]) -> A:
    """T_j = δ w_j(t)/(t − x_j), with j on a new last axis."""
    xp = namespace(w.x, at.delta)
    own = _is_anchor(w, at)
    if isinstance(w, OnCircle):
        return _periodic_terms(w, at, own)
    delta = at.delta[..., None]
    anchor = take(w.x, at.k)[..., None]
    distance = ((anchor - w.x) + delta) * w.per_unit
    # The inner `where` keeps the anchor's 0/0 out of the derivatives.
    ratio = xp.where(own, 1 + 0 * delta, delta * w.per_unit / xp.where(own, 1, distance))
    return _weight_functions(w, anchor[..., 0], at.delta) * ratio


def _periodic_terms(w: OnCircle[A], at: Place[A], own: A) -> A:
    """With sin(π (t − x_j)/P) in place of t − x_j for an odd number of nodes, and else tan.

    This is the trigonometric barycentric form (Henrici 1979). The addition theorems give each
    sine and cosine from those of the nodes and of δ.
    """
    xp = namespace(w.x, at.delta)
    angle = at.delta[..., None] * (np.pi / w.period)
    sin = xp.sin(angle)
    cos = xp.cos(angle)
    sin_k = take(w.sin, at.k)[..., None]
    cos_k = take(w.cos, at.k)[..., None]
    sin_t = sin_k * cos + cos_k * sin
    cos_t = cos_k * cos - sin_k * sin

    distance = xp.where(own | (w.xi == 0), 1, sin_t * w.cos - cos_t * w.sin)
    odd = (len(w.x) - w.closed) % 2 == 1
    weights = w.xi * xp.where(odd, 1, cos_t * w.cos + sin_t * w.sin)
    return weights * xp.where(own, 1 + 0 * sin, sin / distance)


def value(w: AnyWeights[A], y: A, at: Place[A]) -> A:
    """r = y_k + Σ T_j (y_j − y_k) / Σ T_j, for y of shape (n+1, channels)."""
    t_j = terms(w, at)
    y_k = take(y, at.k)
    shares = t_j / total(t_j)[..., None]
    return y_k + total(shares[..., None, :] * (y.T - y_k[..., None]))


def basis(w: AnyWeights[A], at: Place[A]) -> A:
    """Equation 15, the basis functions: the factor of each y_j in r."""
    xp = namespace(w.x, at.delta)
    own = _is_anchor(w, at)
    t_j = terms(w, at)
    denominator = total(t_j)[..., None]
    # T_j/Σ T, with the anchor's as 1 + (T_k − Σ T)/Σ T, so that it is exactly 1 at the node.
    return own.astype(t_j.dtype) + xp.where(own, t_j - denominator, t_j) * (1 / denominator)


def amplification(w: AnyWeights[A], at: Place[A]) -> A:
    """The Lebesgue function Σ |T_j|/|Σ T_j|; negative where the denominator has changed sign."""
    xp = namespace(w.x, at.delta)
    t_j = terms(w, at)
    return total(xp.abs(t_j)) / (total(t_j) * xp.sign(take(w.xi, at.k)))


def by_autodiff(
    function: Callable[[Place], Array], w: AnyWeights, at: Place, orders: range
) -> list[Array]:
    """Consecutive derivatives in t of a function with one trailing axis for each query."""

    def of_delta(delta: Array) -> Array:
        return function(Place(at.k, delta))

    def up_to(delta: Array, order: int) -> list[Array]:
        if order == 0:
            return [of_delta(delta)]
        lower, higher = jax.jvp(lambda a: up_to(a, order - 1), (delta,), (jnp.ones_like(delta),))
        return [*lower, higher[-1]]

    # Nested forward mode compiles quickest at first, but it grows exponentially, and it forms
    # powers of distances that soon leave the range of float32.
    if orders.stop <= (2 if at.delta.dtype == jnp.float32 else 3):
        return up_to(at.delta, orders.stop - 1)[orders.start :]
    unit = local_unit(w, at)
    series = [unit, *[jnp.zeros_like(unit)] * (orders.stop - 2)]
    value, higher = taylor_mode(of_delta, (at.delta,), (series,))
    # One factor at a time, since a power of the unit alone may overflow.
    return [math.prod([1 / unit[..., None]] * nu, start=[value, *higher][nu]) for nu in orders]
