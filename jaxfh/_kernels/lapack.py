"""Factorisations and solves that a batch does one matrix at a time on the CPU.

There a batched call of LAPACK blocks its thread until the other threads have done its work.
As many such calls at once as there are cores wait for each other for ever.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxfh._kernels.primitive import pointwise
from jaxfh._kernels.recipes import Formula, Plan, Work


@dataclass(frozen=True)
class _OneAtATime(Formula):
    function: Callable[..., Array]

    def plain(self, work: Work, **operands: jax.ShapeDtypeStruct) -> Plan:
        return Plan(lambda arrays: [self.function(*arrays)], 1 if work.cpu else math.inf)


def _qr(matrix: Array) -> Array:
    return jnp.linalg.qr(matrix, "r")


def triangular_factor(matrix: Array) -> Array:
    """R of the QR factorisation."""
    return pointwise(_OneAtATime(_qr), {}, arrays=(matrix,))[0]


def solve_triangular(upper: Array, right_sides: Array) -> Array:
    """The solution of a system whose matrix is upper triangular."""
    formula = _OneAtATime(jax.scipy.linalg.solve_triangular)
    return pointwise(formula, {}, arrays=(upper, right_sides))[0]


def inverse(matrix: Array) -> Array:
    """The inverse of a square matrix."""
    return pointwise(_OneAtATime(jnp.linalg.inv), {}, arrays=(matrix,))[0]
