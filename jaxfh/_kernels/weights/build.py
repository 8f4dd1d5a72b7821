"""Sorting traced nodes, and their weights for given degrees."""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from jaxfh._formula import choice, weights
from jaxfh._formula.quotient import AnyWeights
from jaxfh._inputs.options import Scheme
from jaxfh._jax.arrays import dot
from jaxfh._kernels import sizes
from jaxfh._kernels.workarounds import any_in_batch, materialise
from jaxfh._primitive import Kernel, Operation, Workload, bind


@dataclass(frozen=True)
class _Argsort(Operation):
    def results(self, x: Array, **_: object) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(x.shape, jnp.int32)]

    def plain(self, work: Workload, **_: object) -> Kernel:
        def function(x: Array, backwards: Array | None) -> list[Array]:
            index = jnp.arange(len(x), dtype=jnp.int32)

            def sort() -> Array:
                if backwards is None:
                    return lax.sort_key_val(x, index)[1]
                return jnp.abs(lax.sort((x, jnp.where(backwards, -index, index)), num_keys=2)[1])

            if backwards is None and work.members * len(x) <= sizes.FEW_NODES:
                return [sort()]
            return [lax.cond(any_in_batch(x[1:] < x[:-1]), sort, lambda: index)]

        return Kernel(function)


def argsort(x: Array, backwards: Array | None = None) -> Array:
    """The permutation that sorts x, which costs little if x is sorted already.

    Repeats keep their order, or go `backwards`.
    """
    return bind(_Argsort(), {}, x=lax.stop_gradient(x), backwards=backwards)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _omega(store: bool, distances: Array, k: Array, per_unit: Array) -> Array:
    """`weights.omega`. Unless the distances are stored, XLA gathers them anew for each factor."""
    return weights.omega(materialise(distances) if store else distances, k, per_unit)


@_omega.defjvp
def _omega_jvp(store: bool, primals: list[Array], tangents: list[Array]) -> tuple[Array, Array]:
    # dω/ω is minus the sum of d(distance)/distance over a window, whose rows are a band. As a
    # product with that band it transposes to one operation, where autodiff would give hundreds.
    (distances, k, _), omega = primals, _omega(store, *primals)
    relative = jnp.where(distances == 0, 0, tangents[0]) / jnp.where(distances == 0, 1, distances)
    b = len(distances) // 2 + np.arange(len(omega))[:, None] - np.arange(len(distances))
    return omega, -omega * dot(jnp.asarray((b >= 0) & (b <= k), omega.dtype), relative)


def on_rung(work: Workload, scheme: Scheme, x: Array, rung: Array | None = None) -> AnyWeights:
    """`choice.build`, with the faster ω."""
    store = work.cpu and work.members * len(x) > sizes.FEW_NODES
    return choice.build(x, scheme, rung, partial(_omega, store))


def members_per_tile(work: Workload, x: Array) -> float:
    """For how many sets of nodes to build the weights together."""
    return max(1, sizes.NODES // x.shape[0]) if work.cpu else math.inf


@dataclass(frozen=True)
class Build(Operation):
    """The leaves of `choice.build` that follow x."""

    in_float64 = True  # the products in a window can leave the range of float32
    scheme: Scheme

    def results(self, x: Array, **_: object) -> list[ShapeDtypeStruct]:
        end = (self.scheme.e, self.scheme.d)
        on_line, on_circle = [end, x.shape, end, (2,), (), ()], [x.shape] * 3 + [()] * 2
        shapes = on_line if self.scheme.period is None else on_circle
        return [ShapeDtypeStruct(shape, x.dtype) for shape in shapes]

    def plain(self, work: Workload, x: Array, **_: object) -> Kernel:
        tile = members_per_tile(work, x)
        return Kernel(lambda **named: on_rung(work, self.scheme, **named)[1:], tile)
