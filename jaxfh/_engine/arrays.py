"""Small array helpers that every layer uses. Most take NumPy's arrays as well as JAX's."""

import math
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxfh._engine.unstable import Shaped, Tracer

HostOrDevice = np.ndarray | Array
A = TypeVar("A", np.ndarray, Array)  # in a signature, all NumPy's or all JAX's
Index = int | HostOrDevice  # an integer that may be traced, or an array of them
Flag = bool | np.bool_ | HostOrDevice  # the same for truth values

PyTree: TypeAlias = Any  # nested containers of arrays, which no static type can describe
_Output = TypeVar("_Output")
_State = TypeVar("_State")
_SINGLE = np.dtype(np.float32)
_DOUBLE = np.dtype(np.float64)
_WIDE = frozenset([_DOUBLE, np.dtype(np.complex128)])


def _is_hidden(a: Array) -> bool:
    return isinstance(a, Tracer) or not (a.is_fully_addressable or a.is_fully_replicated)


def is_traced(*trees: object) -> bool:
    """Whether any value is hidden, by a JAX transformation or on another process."""
    return any(_is_hidden(a) for a in jax.tree.leaves(trees) if isinstance(a, Tracer | Array))


def on_host(array: object) -> np.ndarray:
    """A concrete array in NumPy, by a transfer that `jax.transfer_guard` allows."""
    return np.asarray(jax.device_get(array) if isinstance(array, Array) else array)


def on_device(array: ArrayLike) -> Array:
    """A JAX array, concrete even under `jit`, that later writes to `array` do not reach."""
    if isinstance(array, Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array))


def namespace(*arrays: object) -> ModuleType:
    """NumPy unless there is a JAX array, so that one formula can also run without compiling."""
    return jnp if any(isinstance(a, Array) for a in arrays) else np


def constant(array: A) -> A:
    """`stop_gradient`, which leaves a NumPy array as it is."""
    return lax.stop_gradient(array) if isinstance(array, Array) else array


def rounded(array: A) -> A:
    """The same numbers, whose last product XLA can no longer fuse into a later subtraction.

    Fused, s·a − s·b keeps the rounding error of one product, and so is not 0 where a equals b.
    Every supported version of JAX fuses so. A `where` that no compiler may drop, and that changes
    only the sign of a NaN, prevents it.
    """
    return jnp.where(jnp.isnan(array), -array, array) if isinstance(array, Array) else array


def ceil_div(a: int, b: int) -> int:
    """a/b, rounded up."""
    return -(-a // b)


def only(order: int) -> range:
    """The orders of the derivatives, if just this one is wanted."""
    return range(order, order + 1)


def smoothstep(z: A) -> A:
    """3 z² − 2 z³, which rises from 0 to 1 with no slope at either end."""
    return z * z * (3 - 2 * z)


def add(terms: Sequence[A]) -> A:
    """`sum` without its initial 0."""
    return sum(terms[1:], terms[0])


def combination(factors: Iterable[A], terms: Iterable[A]) -> A:
    """The sum of each factor times its term."""
    return add([factor * term for factor, term in zip(factors, terms, strict=True)])


@jax.custom_jvp
def _divide(a: Array, b: Array) -> Array:
    return a / b


@_divide.defjvp
def _divide_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    # From q b = a follows dq = (da − q db)/b.
    a, b = primals
    da, db = tangents
    quotient = _divide(a, b)
    return quotient, (da - quotient * db) / b


def ratio(a: A, b: A) -> A:
    """a/b, with a derivative that does not square b, and so stays in range."""
    return a / b if namespace(a, b) is np else cast(A, _divide(a, b))


def scan(
    step: Callable[[_State, PyTree], tuple[_State, _Output]],
    state: _State,
    rows: PyTree,
    reverse: bool = False,
    unroll: bool = False,
) -> tuple[_State, _Output]:
    """`lax.scan`, which for NumPy's arrays is a Python loop."""
    leaves, structure = jax.tree.flatten(rows)
    if namespace(*leaves) is jnp:
        return lax.scan(step, state, rows, reverse=reverse, unroll=unroll)
    direction = -1 if reverse else 1
    outputs = []
    for row in zip(*(leaf[::direction] for leaf in leaves), strict=True):
        state, output = step(state, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return state, jax.tree.map(lambda *rows: np.stack(rows[::direction]), *outputs)


def dot(a: A, b: A) -> A:
    """`a @ b` in full precision, where a GPU would otherwise round float32 to TF32."""
    xp = namespace(a, b)
    return a @ b if xp is np else xp.matmul(a, b, precision=lax.Precision.HIGHEST)


def total(array: A) -> A:
    """The sum over the last axis, as a product with ones.

    From JAX 0.10.2 to 0.12.2, XLA keeps that as one operation. It makes three of a long `sum`, and
    copies into a short one all the work that leads to it.
    Benchmark: workarounds, total.
    """
    return dot(array, namespace(array).ones(array.shape[-1], array.dtype))


def count_of(mask: A, dtype: DTypeLike) -> A:
    """The `total` of a mask, as a float."""
    return total(mask.astype(dtype))


def nan_unless(ok: A, dtype: DTypeLike) -> A:
    """1 where `ok` and NaN elsewhere: a factor that makes a value and its gradient NaN.

    `where(ok, value, nan)` would have gradient 0, and its literal trips `jax_debug_nans`.
    """
    xp = namespace(ok)
    return xp.sqrt(xp.where(ok, 1, -1).astype(dtype))


def power_of_two(magnitude: A) -> A:
    """The power of two just below `magnitude`, or 1 for 0: a constant that scales exactly."""
    xp = namespace(magnitude)
    info = np.finfo(magnitude.dtype)
    magnitude = xp.where(magnitude == 0, 1, constant(magnitude))
    bits = xp.clip(magnitude, info.tiny, 1 / info.tiny).view(f"int{info.bits}")
    without_mantissa = bits >> info.nmant << info.nmant
    return without_mantissa.view(info.dtype)


def take(array: A, index: Index | tuple[Index, ...] | None, axis: int = 0) -> A:
    """Index from an axis on, with indices known to be in range. None takes everything."""
    if index is None:
        return array
    indices: tuple[Index | slice, ...] = index if isinstance(index, tuple) else (index,)
    xp = namespace(array, *indices)
    where = (slice(None),) * (axis % array.ndim) + indices
    if xp is np:
        return array[where]
    return xp.asarray(array).at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def shifted(array: A, by: int) -> A:
    """Each entry's next (1) or previous (−1) neighbour on the first axis; at the end, itself."""
    parts = [array[1:], array[-1:]] if by > 0 else [array[:1], array[:-1]]
    return namespace(array).concatenate(parts)


def add_at(array: Array, index: Index | tuple[Index, ...], values: Array) -> Array:
    """The transpose of `take`: the array, with the values added at indices that are in range."""
    return array.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def take_runs(rows: A, starts: range, length: int) -> A:
    """For each start, `length` entries from there on, of its own row or of the only one.

    Entries beyond the ends of a row are 0.
    """
    before = max(-min(starts), 0)
    after = max(max(starts) + length - rows.shape[-1], 0)
    padded = namespace(rows).pad(rows, [*[(0, 0)] * (rows.ndim - 1), (before, after)])
    corners = [(i % rows.shape[-2], start + before) for i, start in enumerate(starts)]
    if isinstance(rows, np.ndarray):
        return np.stack([padded[..., i, start : start + length] for i, start in corners], -2)
    numbers = lax.GatherDimensionNumbers(
        offset_dims=(1,), collapsed_slice_dims=(0,), start_index_map=(0, 1)
    )
    indices = np.array(corners, np.int32)
    return lax.gather(padded, indices, numbers, (1, length), mode="promise_in_bounds")


def argmin(array: A) -> A:
    """`argmin` along the last axis, from two plain minima.

    JAX 0.12.1 can take many minutes to compile its own if some members of a batch share the
    array. Nor can JAX export one that was traced with float64 on, if the program has it off.
    """
    xp = namespace(array)
    count = array.shape[-1]
    is_larger = array > array.min(-1, keepdims=True)
    return xp.where(is_larger, np.int32(count), xp.arange(count, dtype=np.int32)).min(-1)


def chosen_by(condition: Array, one: _State, other: _State) -> _State:
    """`where` for two pytrees of one structure, and a single condition."""
    return lax.cond(condition, lambda: one, lambda: other)  # it compiles faster than a `where` each


def with_value(value: Array, differentiable: Array) -> Array:
    """Exactly `value`, with the derivatives and any NaN of a close `differentiable`."""
    return lax.stop_gradient(value) + (differentiable - lax.stop_gradient(differentiable))


def working_dtype(*arrays: object) -> np.dtype:
    """The real type to which floats promote in JAX, where Python numbers widen nothing."""
    for array in arrays:
        if getattr(array, "dtype", None) in _WIDE and not getattr(array, "weak_type", False):
            return widest_dtype()
    return _SINGLE


def widest_dtype() -> np.dtype:
    """float64 if JAX has it enabled."""
    return _DOUBLE if jax.enable_x64.value else _SINGLE


def to_columns(y: A, axis: int, dtype: DTypeLike) -> A:
    """`y` as a real matrix with `axis` first; a complex channel becomes two columns."""
    xp = namespace(y)
    y = xp.moveaxis(y, axis, 0)
    if y.dtype.kind == "c":
        y = xp.stack([y.real, y.imag], -1)
    return y.reshape(y.shape[0], math.prod(y.shape[1:])).astype(dtype)


def from_columns(columns: Array, y: Shaped, axis: int) -> Array:
    """The inverse of `to_columns`, with the leading axes of `columns` in place of `axis`."""
    lead = columns.shape[:-1]
    channels = y.shape[:axis] + y.shape[axis + 1 :]
    if y.dtype.kind == "c":
        columns = lax.complex(*jnp.unstack(columns.reshape(*lead, *channels, 2), axis=-1))
    out = columns.reshape(lead + channels)
    return jnp.moveaxis(out, range(len(lead)), range(axis, axis + len(lead)))


def static_size(count: int) -> float:
    """A size, which counts as infinite if it is symbolic."""
    return math.inf if jax.export.is_symbolic_dim(count) else count
