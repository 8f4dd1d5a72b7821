"""The kernel for few channels on accelerators: reductions that fuse with their terms.

There is no loop, which would be a sequence of kernel launches. XLA stores a quotient that
two reductions share, as a whole queries × nodes matrix, so each channel divides for itself.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxfh._arrays import add
from jaxfh._sums.terms import Operands, Term


def _fractions(operands: Operands, term: Term) -> tuple[Array, Array]:
    anchor, offset = operands.anchor[..., None], operands.offset[..., None]
    x = lax.expand_dims(operands.x, range(anchor.ndim - 1))
    numerator, denominator = term.fraction(anchor, offset, x)
    table = lax.expand_dims(operands.node_factor, range(anchor.ndim - 1))
    own = term.factors(operands.query_factor)
    factors = add([f[..., None] * table[..., r] for r, f in enumerate(own)])
    if term.power == 0:
        return factors * offset, denominator
    return factors if numerator is None else factors * numerator, denominator


def forward(operands: Operands, term: Term, total: bool) -> list[Array]:
    """The sums over nodes."""
    numerator, denominator = _fractions(operands, term)
    values = lax.expand_dims(operands.values, range(operands.anchor.ndim))
    sums = [(numerator * v / denominator).sum(-1) for v in jnp.unstack(values, axis=-1)]
    totals = [(numerator / denominator).sum(-1, keepdims=True)] if total else []
    return [jnp.stack(sums, -1), *totals]


def transposed(operands: Operands, term: Term) -> Array:
    """The sums over queries."""
    numerator, denominator = _fractions(operands, term)
    axes = range(operands.anchor.ndim)
    columns = jnp.unstack(operands.values, axis=-1)
    return jnp.stack([(numerator * v[..., None] / denominator).sum(axes) for v in columns], -1)
