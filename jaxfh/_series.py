"""Truncated Taylor series, held as lists of coefficients."""

from collections.abc import Sequence

from jax import Array

from jaxfh._arrays import add

Series = list[Array]


def multiply(a: Sequence[Array], b: Sequence[Array]) -> Series:
    """The product, to the length of `a`."""
    return [add([a[i] * b[k - i] for i in range(k + 1)]) for k in range(len(a))]


def divide(a: Series, b: Series) -> Series:
    """The quotient, to the length of `a`."""
    out: Series = []
    for k in range(len(a)):
        out.append(add([a[k], *(-b[k - i] * out[i] for i in range(k))]) / b[0])
    return out
