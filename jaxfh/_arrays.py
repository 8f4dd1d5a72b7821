"""Small array helpers that every layer uses."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def is_traced(*trees: Any) -> bool:
    """Whether any value is hidden by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(array: Any) -> ModuleType:
    """NumPy for a NumPy array, so that the same formula can run without compiling."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def add(terms: Sequence[Any]) -> Any:
    """`sum` without its initial 0."""
    return sum(terms[1:], terms[0])


def dot(a: Any, b: Any) -> Any:
    """`a @ b` in full precision, where a GPU would otherwise round float32 to TF32."""
    if namespace(a) is np and namespace(b) is np:
        return a @ b
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def row_sums(matrix: Array) -> Array:
    """Sums over the last axis, which is kept. XLA's CPU reductions are slower than its dots."""
    return dot(matrix, jnp.ones((matrix.shape[-1], 1), matrix.dtype))


def nan_unless(ok: Any, dtype: Any) -> Any:
    """1 where `ok` and NaN elsewhere: a factor that poisons a value and its gradient.

    `where(ok, value, nan)` would have gradient 0, and its literal trips `jax_debug_nans`.
    """
    xp = namespace(ok)
    return xp.sqrt(xp.where(ok, 1, -1).astype(dtype))


def power_of_two(magnitude: Array) -> Array:
    """The power of two just below `magnitude`: a constant that scales without rounding."""
    info = np.finfo(magnitude.dtype)
    normal = jnp.clip(lax.stop_gradient(magnitude), float(info.tiny), 1 / float(info.tiny))
    bits = lax.bitcast_convert_type(normal, f"int{info.bits}")
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, magnitude.dtype)


def take(array: Array, index: Array, axis: int = 0) -> Array:
    """Index along an axis, with indices known to be in range."""
    where = (*[slice(None)] * axis, index)
    return array.at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def with_value(value: Array, differentiable: Array) -> Array:
    """Exactly `value`, with the derivatives and any NaN of a close `differentiable`."""
    return lax.stop_gradient(value) + (differentiable - lax.stop_gradient(differentiable))


def result_dtype(*arrays: Any) -> np.dtype:
    """JAX's usual promotion, also where the caller has made promotion strict."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*arrays)


def real_dtype(dtype: Any) -> np.dtype:
    """The type of the real part."""
    return np.finfo(dtype).dtype


def to_columns(y: Array, axis: int, dtype: Any) -> Array:
    """`y` as a real matrix with `axis` first; a complex channel becomes two columns."""
    y = jnp.moveaxis(y, axis, 0)
    if jnp.iscomplexobj(y):
        y = jnp.stack([y.real, y.imag], -1)
    return lax.collapse(y[..., None], 1).astype(dtype)


def from_columns(columns: Array, y: Array, axis: int) -> Array:
    """The inverse of `to_columns`, with the leading axes of `columns` in place of `axis`."""
    lead = columns.shape[:-1]
    channels = y.shape[:axis] + y.shape[axis + 1 :]
    if jnp.iscomplexobj(y):
        parts = columns.reshape(*lead, *channels, 2)
        columns = lax.complex(parts[..., 0], parts[..., 1])
    out = columns.reshape(lead + channels)
    return jnp.moveaxis(out, range(len(lead)), range(axis, axis + len(lead)))
