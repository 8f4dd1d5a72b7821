"""Small array helpers that every layer uses. Most take NumPy's arrays as well as JAX's."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfh._jax.unstable import Tracer

HostOrDevice = np.ndarray | Array

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_WIDE = frozenset([_DOUBLE, np.dtype(np.complex128)])


def _is_hidden(leaf: Any) -> bool:
    if isinstance(leaf, Tracer):
        return True
    return isinstance(leaf, Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated)


def is_traced(*trees: Any) -> bool:
    """Whether any value is hidden, by a JAX transformation or on another process."""
    return any(map(_is_hidden, jax.tree.leaves(trees)))


def on_host(array: Any) -> np.ndarray:
    """A concrete array in NumPy, by a transfer that `jax.transfer_guard` allows."""
    return np.asarray(jax.device_get(array) if isinstance(array, Array) else array)


def on_device(array: Any) -> Array:
    """A JAX array, concrete even under `jit`, that later writes to `array` do not reach."""
    if isinstance(array, Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array))


def namespace(*arrays: Any) -> ModuleType:
    """NumPy unless there is a JAX array, so that one formula can also run without compiling."""
    return jnp if any(isinstance(a, Array) for a in arrays) else np


def constant(array: Any) -> Any:
    """`stop_gradient`."""
    return lax.stop_gradient(array) if isinstance(array, Array) else array


def add(terms: Sequence[Any]) -> Any:
    """`sum` without its initial 0."""
    return sum(terms[1:], terms[0])


def dot(a: Any, b: Any) -> Any:
    """`a @ b` in full precision, where a GPU would otherwise round float32 to TF32."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def total(array: Any) -> Any:
    """The sum over the last axis, as a product with ones."""
    return dot(array, namespace(array).ones(array.shape[-1], array.dtype))


def nan_unless(ok: Any, dtype: Any) -> Any:
    """1 where `ok` and NaN elsewhere: a factor that poisons a value and its gradient.

    `where(ok, value, nan)` would have gradient 0, and its literal trips `jax_debug_nans`.
    """
    xp = namespace(ok)
    return xp.sqrt(xp.where(ok, 1, -1).astype(dtype))


def power_of_two(magnitude: Any) -> Any:
    """The power of two just below `magnitude`, or 1 for 0: a constant that scales exactly."""
    xp, info = namespace(magnitude), np.finfo(magnitude.dtype)
    magnitude = xp.where(magnitude == 0, 1, constant(magnitude))
    bits = xp.clip(magnitude, info.tiny, 1 / info.tiny).view(f"int{info.bits}")
    return (bits >> info.nmant << info.nmant).view(info.dtype)


def take(array: Any, index: Any, axis: int = 0) -> Any:
    """Index along an axis, with indices known to be in range. None takes everything."""
    if index is None:
        return array
    indices = index if isinstance(index, tuple) else (index,)
    where = (*[slice(None)] * axis, *indices)
    if namespace(array, *indices) is np:
        return array[where]
    return jnp.asarray(array).at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def argmin(array: HostOrDevice) -> HostOrDevice:
    """`argmin` along the last axis, from two plain minima.

    JAX 0.12.1 can take many minutes to compile its own if some members of a batch share the
    array. Nor can JAX export one that was traced with float64 on, if the program has it off.
    """
    xp, count = namespace(array), array.shape[-1]
    larger = array > array.min(-1, keepdims=True)
    return xp.where(larger, np.int32(count), xp.arange(count, dtype=np.int32)).min(-1)


def with_value(value: Array, differentiable: Array) -> Array:
    """Exactly `value`, with the derivatives and any NaN of a close `differentiable`."""
    return lax.stop_gradient(value) + (differentiable - lax.stop_gradient(differentiable))


def working_dtype(*arrays: Any) -> np.dtype:
    """The real type to which floats promote in JAX, where Python numbers widen nothing."""
    for array in arrays:
        if getattr(array, "dtype", None) in _WIDE and not getattr(array, "weak_type", False):
            return widest_dtype()
    return _SINGLE


def widest_dtype() -> np.dtype:
    """float64 if JAX has it enabled."""
    return _DOUBLE if jax.enable_x64.value else _SINGLE


def to_columns(y: Array, axis: int, dtype: Any) -> Array:
    """`y` as a real matrix with `axis` first; a complex channel becomes two columns."""
    y = jnp.moveaxis(y, axis, 0)
    if jnp.iscomplexobj(y):
        y = jnp.stack([y.real, y.imag], -1)
    return lax.collapse(y[..., None], 1).astype(dtype)


def from_columns(columns: Array, y: Any, axis: int) -> Array:
    """The inverse of `to_columns`, with the leading axes of `columns` in place of `axis`."""
    lead = columns.shape[:-1]
    channels = y.shape[:axis] + y.shape[axis + 1 :]
    if y.dtype.kind == "c":
        columns = lax.complex(*jnp.unstack(columns.reshape(*lead, *channels, 2), axis=-1))
    out = columns.reshape(lead + channels)
    return jnp.moveaxis(out, range(len(lead)), range(axis, axis + len(lead)))
