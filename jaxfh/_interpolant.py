"""The interpolant as a JAX primitive, which gives a range of consecutive derivatives.

It is compiled in whichever form is fastest for its final shapes, after any `vmap`. It is
differentiated in the anchored form, which is smooth at the nodes.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad

from jaxfh import _barycentric
from jaxfh._arrays import dot
from jaxfh._loops import QUERY_TILE, map_tiles, materialise
from jaxfh._node_derivative import recomputed, value_tangent
from jaxfh._primitives import Target, define, jvp_by_autodiff
from jaxfh._sums import by_channel, matrix_tile
from jaxfh._weights import Weights

_VALUE_TILE = 8 * QUERY_TILE  # the values of one channel have few temporaries


def interpolant(t: Array, w: Weights, y: Array, nu: int) -> Array:
    """r^(nu)(t) for sorted y of shape (n+1, channels), of shape t.shape + (channels,)."""
    return _bind([t, y, *jax.tree.leaves(w)], range(nu, nu + 1))[0]


def _unflatten(operands: Sequence[Any]) -> tuple[Any, Weights, Any]:
    t, y, *leaves = operands
    return t, Weights(*leaves), y


def _abstract_eval(t: Any, y: Any, *_: Any, spec: range) -> list[Any]:
    return [t.update(shape=(*t.shape, y.shape[1]), weak_type=False)] * len(spec)


def _kernel(operands: Sequence[Array], orders: range, target: Target) -> list[Array]:
    t, *rest = operands
    # Closed-over nodes are constants, which XLA would spend seconds folding.
    out = _fastest(
        [t.reshape(target.flat(t.shape)), *lax.optimization_barrier(rest)], orders, target
    )
    if target.cpu and t.ndim > 1:  # or the reshape would reach back into the sums
        out = materialise(out)
    return [a.reshape(*t.shape, a.shape[-1]) for a in out]


def _fastest(operands: Sequence[Array], orders: range, target: Target) -> list[Array]:
    t, w, y = _unflatten(operands)
    nodes, channels = y.shape
    tiles = partial(map_tiles, devices=target.devices)

    def by_basis(t: Array) -> list[Array]:
        return [dot(basis, y) for basis in _barycentric.basis_derivatives(t, w, orders)]

    # One channel is summed the same way at any size, which also gives the lowest latency.
    pairs = math.inf if (orders, channels) == (range(1), 1) and t.size else t.size * nodes
    if not by_channel(pairs, channels, w.e + 1, target):
        return tiles(by_basis, t, size=matrix_tile(nodes, target))
    if not target.cpu:
        return _anchored(operands, orders)
    if orders == range(1):
        size = _VALUE_TILE if channels == 1 else QUERY_TILE
        return [tiles(lambda t: _barycentric.value_on_cpu(t, w, y), t, size=size)]
    anchored = partial(_barycentric.derivatives, w=w, y=y, orders=orders)
    return tiles(lambda t: materialise(anchored(t)), t, size=QUERY_TILE)


def _anchored(operands: Sequence[Array], orders: range) -> list[Array]:
    return _barycentric.derivatives(*_unflatten(operands), orders)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, spec: range) -> tuple[Any, Any]:
    t, w, y = _unflatten(primals)
    t_moves, y_moves, *moving = (not isinstance(tangent, ad.Zero) for tangent in tangents)
    if not (y_moves or any(moving)):  # the derivative in t is the next order
        out = _bind(primals, range(spec.start, spec.stop + 1))
        return out[:-1], [slope * tangents[0][..., None] for slope in out[1:]]

    large = by_channel(t.size * len(y), y.shape[1], w.e + 1, Target(cpu=True, devices=1))
    if any(moving) and spec == range(1) and large:
        _, w_tangent, y_tangent = _unflatten(tangents)
        out, share = _bind(primals, spec), value_tangent(t, w, y, w_tangent)
        shares = [share + interpolant(t, w, y_tangent, 0) if y_moves else share]
    else:
        form = recomputed if any(moving) else _barycentric.derivatives
        out, shares = jvp_by_autodiff(
            lambda *rest: form(*_unflatten([t, *rest]), spec), primals[1:], tangents[1:]
        )
    if not t_moves:
        return out, shares
    slopes = _bind(primals, range(spec.start + 1, spec.stop + 1))
    return out, [a + b * tangents[0][..., None] for a, b in zip(shares, slopes, strict=True)]


def _transpose(cotangents: Sequence[Any], t: Array, y: Any, *leaves: Array, spec: range) -> Any:
    """The interpolant is linear in y, so its pullback at any y is its transpose."""
    cotangents = [ad.instantiate_zeros(c) for c in cotangents]
    zero = jnp.zeros_like(cotangents[0], shape=y.aval.shape)
    _, pullback = jax.vjp(lambda y: _anchored([t, y, *leaves], spec), zero)
    return [None, *pullback(cotangents), *[None] * len(leaves)]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, spec: range) -> Any:
    t, y, *leaves = operands
    mapped = {i: axis for i, axis in enumerate(axes) if axis is not None}
    if set(mapped) == {0}:  # more queries
        return _bind(operands, spec), [mapped[0]] * len(spec)
    if set(mapped) == {1}:  # more channels
        y = jnp.moveaxis(y, mapped[1], 1)
        out = _bind([t, lax.collapse(y, 1), *leaves], spec)
        return [a.reshape(t.shape + y.shape[1:]) for a in out], [t.ndim] * len(spec)
    out = jax.vmap(lambda *arrays: _anchored(arrays, spec), tuple(axes))(*operands)
    return out, [0] * len(spec)


_bind = define(
    "jaxfh_interpolant",
    abstract_eval=_abstract_eval,
    kernel=_kernel,
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
)
