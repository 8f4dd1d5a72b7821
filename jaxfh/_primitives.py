"""The plumbing that the library's JAX primitives share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


@dataclass(frozen=True)
class Target:
    """What a computation is being compiled for."""

    cpu: bool
    devices: int

    def flat(self, queries: tuple[int, ...]) -> tuple[int, ...]:
        """The simplest shape for queries that keeps any sharding.

        XLA's CPU code is slow for a short last axis.
        """
        return (math.prod(queries),) if self.devices == 1 else tuple(n for n in queries if n != 1)


def define(
    name: str,
    *,
    abstract_eval: Callable[..., Any],
    kernel: Callable[..., Sequence[Array]],
    jvp: Callable[..., Any],
    transpose: Callable[..., Any],
    batch: Callable[..., Any],
) -> Callable[[Sequence[Array], Any], list[Array]]:
    """Register a primitive, and return `bind(operands, spec)` for it.

    It has a list of results and one hashable parameter, `spec`, which every rule gets as a
    keyword. `kernel(operands, spec, target)` is traced when the primitive is lowered.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True
    compiled = jax.jit(
        lambda *arrays, spec: primitive.bind(*arrays, spec=spec), static_argnames="spec"
    )

    def impl(*operands: Array, spec: Any) -> Any:
        with jax.disable_jit(False):
            return compiled(*operands, spec=spec)

    def lower(context: mlir.LoweringRuleContext, *operands: Any, spec: Any, cpu: bool) -> Any:
        devices = getattr(context.module_context.axis_context, "num_devices", jax.device_count())
        rule = mlir.lower_fun(lambda *arrays: kernel(arrays, spec, Target(cpu, devices)))
        # Kernels see bare shapes: mesh axes were checked before, and are not their concern.
        avals: Sequence[Any] = context.avals_in
        bare = [jax.core.ShapedArray(a.shape, a.dtype) for a in avals]
        return rule(context.replace(avals_in=bare), *operands)

    def bind(operands: Sequence[Array], spec: Any) -> list[Array]:
        return primitive.bind(*vary_alike(*operands), spec=spec)

    primitive.def_impl(impl)
    primitive.def_abstract_eval(abstract_eval)
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, partial(lower, cpu=True), platform="cpu")
    mlir.register_lowering(primitive, partial(lower, cpu=False))
    return bind


def jvp_by_autodiff(
    function: Callable[..., Any], primals: Sequence[Array], tangents: Sequence[Any]
) -> tuple[Any, Any]:
    """`jax.jvp` in only those arguments whose tangents are not symbolic zeros."""
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*arrays: Array) -> Any:
        replaced = dict(zip(moving, arrays, strict=True))
        return function(*(replaced.get(i, a) for i, a in enumerate(primals)))

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def vary_alike(*arrays: Array) -> list[Array]:
    """Inside `shard_map`, let all arrays vary over the same mesh axes.

    The transpose of this cast is what adds up the devices' shares of a gradient.
    """
    varying = [jax.typeof(a).manual_axis_type.varying for a in arrays]
    union = frozenset().union(*varying)
    return [
        a if own == union else lax.pcast(a, tuple(union - own), to="varying")
        for a, own in zip(arrays, varying, strict=True)
    ]
