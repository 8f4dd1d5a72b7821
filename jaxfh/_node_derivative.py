"""Derivatives of the interpolant in its nodes and their weights.

Autodiff of the anchored form is right to any order, but its gradient is hundreds of small
operations. So the first derivative of values is a primitive, whose transpose has a kernel of
its own on the CPU. Any further transformation of it falls back on autodiff.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
from jax import Array, lax
from jax.interpreters import ad

from jaxfh._barycentric import derivatives
from jaxfh._loops import map_tiles, materialise
from jaxfh._node_gradient import node_gradient
from jaxfh._primitives import Target, define, jvp_by_autodiff
from jaxfh._weights import Weights, floats

_TILE = 2**15

# The operands are t, y, the weights' order, and their five arrays of floats. Then come five
# tangents; or, in the transposed primitive, whose `spec` is True, a cotangent of the values.
_FLOATS = slice(3, 8)
_LINEAR = slice(8, None)


def recomputed(t: Array, w: Weights, y: Array, orders: range) -> list[Array]:
    """`derivatives` for autodiff in the nodes, which is faster recomputing than storing."""
    at = partial(derivatives, w=w, y=y, orders=orders)
    if t.size <= 2 * _TILE:
        return at(t)
    return lax.platform_dependent(t, cpu=partial(map_tiles, at, size=_TILE), default=at)


def value_tangent(t: Array, w: Weights, y: Array, tangent: Weights) -> Array:
    """The derivative of r(t) along a tangent of the weights, which may hold symbolic zeros."""
    tangents = map(ad.instantiate_zeros, floats(tangent))
    return _bind([t, y, w.order, *floats(w), *tangents], False)[0]


def _by_autodiff(*operands: Array, spec: bool) -> list[Array]:
    t, y, order = operands[:3]

    def values(x: Array, *weights: Array) -> list[Array]:
        return recomputed(t, Weights(x, order, *weights), y, range(1))

    if spec:
        return list(jax.vjp(values, *operands[_FLOATS])[1](list(operands[_LINEAR])))
    return jax.jvp(values, operands[_FLOATS], operands[_LINEAR])[1]


def _abstract_eval(t: Any, y: Any, *rest: Any, spec: bool) -> list[Any]:
    if spec:
        return [a.update(weak_type=False) for a in (t, y, *rest)[_FLOATS]]
    return [t.update(shape=(*t.shape, y.shape[1]), weak_type=False)]


def _kernel(operands: Sequence[Array], transposed: bool, target: Target) -> list[Array]:
    if not (transposed and target.cpu and target.devices == 1):
        return _by_autodiff(*operands, spec=transposed)
    t, *fixed, cotangent = operands
    y, order, x, *weights = lax.optimization_barrier(fixed)  # or XLA would fold constants
    flat = t.ravel(), cotangent.reshape(t.size, -1)
    t, cotangent = materialise(flat) if t.ndim > 1 else flat
    return node_gradient(t, Weights(x, order, *weights), y, cotangent)


def _transpose(cotangents: Sequence[Any], *operands: Any, spec: bool) -> list[Array | None]:
    fixed = operands[: _LINEAR.start]
    out = _bind([*fixed, *map(ad.instantiate_zeros, cotangents)], not spec)
    wanted = map(ad.is_undefined_primal, operands[_LINEAR])
    return [*[None] * len(fixed), *(a if ok else None for a, ok in zip(out, wanted, strict=True))]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, spec: bool) -> Any:
    out = jax.vmap(partial(_by_autodiff, spec=spec), tuple(axes))(*operands)
    return out, [0] * len(out)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, spec: bool) -> tuple[Any, Any]:
    return jvp_by_autodiff(partial(_by_autodiff, spec=spec), primals, tangents)


_bind = define(
    "jaxfh_node_derivative",
    abstract_eval=_abstract_eval,
    kernel=_kernel,
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
)
