"""r^(nu)(t) as a JAX primitive, so that it can be compiled and differentiated differently.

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
from jaxfh._loops import map_tiles, materialise
from jaxfh._primitives import Target, define
from jaxfh._sums import fits_merged, matrix_tile
from jaxfh._weights import Weights

# On the CPU, queries go in tiles whose temporaries stay under 32 MiB. Beyond that size glibc
# maps fresh pages at every call, and the page faults cost more than the arithmetic.
_VALUE_TILE = 2**20
_TILE = 2**17


def interpolant(t: Array, w: Weights, y: Array, nu: int) -> Array:
    """r^(nu)(t) for sorted y of shape (n+1, channels), of shape t.shape + (channels,)."""
    return _bind([t, y, *jax.tree.leaves(w)], nu)[0]


def _unflatten(operands: Sequence[Any]) -> tuple[Any, Weights, Any]:
    t, y, *leaves = operands
    return t, Weights(*leaves), y


def _abstract_eval(t: Any, y: Any, *_: Any, spec: int) -> list[Any]:
    return [t.update(shape=(*t.shape, y.shape[1]), weak_type=False)]


def _kernel(operands: Sequence[Array], nu: int, target: Target) -> list[Array]:
    t, w, y = _unflatten(operands)
    nodes, channels = y.shape

    def by_basis(t: Array) -> Array:
        return dot(_barycentric.basis_derivative(t, w, nu), y)

    tiles = partial(map_tiles, devices=target.devices)
    # One channel is summed the same way at any size, which also gives the lowest latency.
    pairs = math.inf if (nu, channels) == (0, 1) and t.size else t.size * nodes
    if not fits_merged(pairs, channels, w.e + 1, target):
        return [tiles(by_basis, t, size=matrix_tile(nodes, target))]
    if not target.cpu:
        return [_barycentric.derivative(t, w, y, nu)]
    if nu == 0:
        size = _VALUE_TILE if channels == 1 else _TILE
        return [tiles(lambda t: materialise(_barycentric.value_on_cpu(t, w, y)), t, size=size)]
    return [tiles(lambda t: _barycentric.derivative(t, w, y, nu), t, size=_TILE)]


def _anchored(operands: Sequence[Array], nu: int) -> Array:
    t, w, y = _unflatten(operands)
    return _barycentric.derivative(t, w, y, nu)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, spec: int) -> tuple[Any, Any]:
    moving = [i for i in range(1, len(primals)) if not isinstance(tangents[i], ad.Zero)]

    def of_moving(*arrays: Array) -> Array:
        replaced = dict(zip(moving, arrays, strict=True))
        return _anchored([replaced.get(i, a) for i, a in enumerate(primals)], spec)

    shares = []
    if moving:
        out, share = jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])
        shares.append(share)
    else:
        (out,) = _bind(primals, spec)
    if not isinstance(tangents[0], ad.Zero):  # the derivative in t is the next order
        shares.append(_bind(primals, spec + 1)[0] * tangents[0][..., None])
    return [out], [sum(shares[1:], shares[0])]


def _transpose(cotangents: Sequence[Any], t: Array, y: Any, *leaves: Array, spec: int) -> list[Any]:
    """The interpolant is linear in y, so its pullback at any y is its transpose."""
    cotangent = ad.instantiate_zeros(cotangents[0])
    zero = jnp.zeros_like(cotangent, shape=y.aval.shape)
    _, pullback = jax.vjp(lambda y: _anchored([t, y, *leaves], spec), zero)
    return [None, *pullback(cotangent), *[None] * len(leaves)]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, spec: int) -> tuple[Any, Any]:
    t, y, *leaves = operands
    mapped = [i for i, axis in enumerate(axes) if axis is not None]
    if mapped == [0]:  # more queries
        return _bind(operands, spec), [axes[0]]
    if mapped == [1]:  # more channels
        y = jnp.moveaxis(y, axes[1], 1)
        (out,) = _bind([t, lax.collapse(y, 1), *leaves], spec)
        return [out.reshape(t.shape + y.shape[1:])], [t.ndim]
    return [jax.vmap(lambda *arrays: _anchored(arrays, spec), tuple(axes))(*operands)], [0]


_bind = define(
    "jaxfh_interpolant",
    abstract_eval=_abstract_eval,
    kernel=_kernel,
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
)
