"""The sums as a JAX primitive, whose derivatives, transposes and batches are sums again.

So no transformation ever looks inside a kernel, and none stores a queries × nodes matrix.
`custom_vjp` would forbid forward mode, and JAX 0.10.2 drops `custom_jvp` rules in a second
derivative through `scan`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad

from jaxfh._arrays import add
from jaxfh._primitives import Target, define
from jaxfh._sums import dispatch
from jaxfh._sums.terms import End, Operands, Term, displacement


@dataclass(frozen=True)
class _Sum:
    """The static part of a sum."""

    term: Term
    transposed: bool = False
    total: bool = False  # a second result, for values that are all 1
    batch: int = 0  # leading axes that every operand has

    def factors(self) -> tuple[str, str]:
        """Names of the factor on the side of the result, and on the side summed over."""
        names = "query_factor", "node_factor"
        return (names[1], names[0]) if self.transposed else names


def node_sums(operands: Operands, term: Term, *, total: bool = True) -> list[Array]:
    """The forward sums for the values, Q + (channels,), and with `total` for ones, Q + (1,)."""
    return _bind(operands, _Sum(term, total=total))


def _abstract_eval(*avals: Any, spec: _Sum) -> list[Any]:
    operands = Operands(*avals)
    like = getattr(operands, spec.factors()[0])
    widths = [operands.values.shape[-1], 1][: 1 + spec.total]
    return [like.update(shape=(*like.shape[:-1], width), weak_type=False) for width in widths]


def _with_ones(values: Array, spec: _Sum) -> Array:
    """The values, and the column of ones that the total stands for."""
    if not spec.total:
        return values
    return jnp.concatenate([values, jnp.ones_like(values, shape=(*values.shape[:-1], 1))], -1)


def _slopes(term: Term, delta: Array) -> dict[str, list[tuple[Array | int, Term]]]:
    """The derivatives of K in t, a and x_j, each a list of coefficients and terms.

    With δ = t − a, u = t − x_j and g = a − x_j, away from the anchor where K is constant:

        K        ∂t             ∂a       ∂x_j
        δ/u      g/u²           −1/u     δ/u²
        1/u^q    −q/u^(q+1)     0        q/u^(q+1)
        g/u^q    −q g/u^(q+1)   1/u^q    q g/u^(q+1) − 1/u^q
    """
    q = term.power
    if q == 0:
        return {
            "offset": [(1, replace(term, power=2, gap=True))],
            "anchor": [(-1, replace(term, power=1))],
            "x": [(delta[..., None], replace(term, power=2))],
        }
    higher = replace(term, power=q + 1)
    plain = [replace(term, gap=False)] if term.gap else []
    return {
        "offset": [(-q, higher)],
        "anchor": [(1, p) for p in plain],
        "x": [(q, higher), *((-1, p) for p in plain)],
    }


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, spec: _Sum) -> tuple[Any, Any]:
    operands = Operands(*primals)
    out = _bind(operands, spec)
    slopes = _slopes(spec.term, displacement(operands.anchor, operands.offset))
    if end := spec.term.end:  # the query's factor is z, and gives the next Taylor coefficient
        order = end.order + 1
        slopes["query_factor"] = [(order, replace(spec.term, end=End(end.e, order)))]

    def scaled_sum(term: Term, by_query: Array | int, by_node: Array | int) -> list[Array]:
        # Scale the values or the results, not the factors, whose cotangents cost more.
        inside, outside = (by_query, by_node) if spec.transposed else (by_node, by_query)
        if isinstance(inside, int):
            sums, outside = _bind(operands, replace(spec, term=term)), outside * inside
        else:
            scaled = operands._replace(values=_with_ones(operands.values, spec) * inside)
            (joined,) = _bind(scaled, replace(spec, term=term, total=False))
            sums = jnp.split(joined, [operands.values.shape[-1]], -1) if spec.total else [joined]
        return [s * outside for s in sums]

    shares = []
    for name, tangent in zip(Operands._fields, tangents, strict=True):
        if isinstance(tangent, ad.Zero):
            continue
        if name == "x":
            shares += [scaled_sum(term, c, tangent[..., None]) for c, term in slopes[name]]
        elif name in slopes:
            column = tangent if name == "query_factor" else tangent[..., None]
            shares += [scaled_sum(term, c * column, 1) for c, term in slopes[name]]
        else:  # the sum is linear in these, and the total does not depend on the values
            linear = replace(spec, total=spec.total and name != "values")
            shares.append(_bind(operands._replace(**{name: tangent}), linear))
    columns = [[share[i] for share in shares if i < len(share)] for i in range(len(out))]
    return out, [
        add(column) if column else ad.Zero(jax.typeof(o).to_tangent_aval())
        for column, o in zip(columns, out, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *primals: Any, spec: _Sum) -> list[Array | None]:
    """Σ_ij K (p_i · q_j) (c_i · v_j), for a cotangent c, treats its two dot products alike.

    So the cotangent of a factor is the same sum with the two products' roles exchanged.
    """
    operands = Operands(*primals)
    (name,) = (n for n, a in operands._asdict().items() if ad.is_undefined_primal(a))
    cotangent = jnp.concatenate([ad.instantiate_zeros(c) for c in cotangents], -1)
    result_factor, summed_factor = spec.factors()
    if name == "values":
        operands = operands._replace(values=cotangent)
    else:
        if spec.term.end:
            factors = jnp.stack(spec.term.factors(operands.query_factor), -1)
            operands = operands._replace(query_factor=factors)
        values = _with_ones(operands.values, spec)
        spec = replace(spec, term=replace(spec.term, end=None))
        other = getattr(operands, summed_factor if name == result_factor else result_factor)
        operands = operands._replace(
            **{result_factor: cotangent, summed_factor: values, "values": other}
        )
    transposed = spec.transposed == (name == result_factor)
    (out,) = _bind(operands, replace(spec, transposed=transposed, total=False))
    return [out if field == name else None for field in Operands._fields]


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], *, spec: _Sum) -> tuple[Any, Any]:
    operands = Operands(*arrays)
    mapped = {n: axis for n, axis in zip(Operands._fields, axes, strict=True) if axis is not None}
    size = next(getattr(operands, name).shape[axis] for name, axis in mapped.items())

    def with_batch_axis(names: Sequence[str], position: int) -> Operands:
        moved = {}
        for name in names:
            array = getattr(operands, name)
            array = array if name in mapped else lax.broadcast(array, (size,))
            moved[name] = jnp.moveaxis(array, mapped.get(name, 0), position)
        return operands._replace(**moved)

    if set(mapped) == {"values"}:  # more channels
        values = with_batch_axis(["values"], -2).values
        *lead, _, channels = values.shape
        merged = operands._replace(values=values.reshape(*lead, size * channels))
        sums, *total = _bind(merged, spec)
        sums = sums.reshape(*sums.shape[:-1], size, channels)
        return [sums, *total], [sums.ndim - 2, *[None] * len(total)]
    query_side = "anchor", "offset", "query_factor"
    if set(mapped) <= set(query_side) and not spec.transposed:  # more queries
        out = _bind(with_batch_axis(query_side, spec.batch), spec)
        return out, [spec.batch] * len(out)
    out = _bind(with_batch_axis(Operands._fields, 0), replace(spec, batch=spec.batch + 1))
    return out, [0] * len(out)


def _kernel(arrays: Sequence[Array], spec: _Sum, target: Target) -> list[Array]:
    kernel: Callable[[Operands], list[Array]] = partial(
        dispatch.run, term=spec.term, transposed=spec.transposed, total=spec.total, target=target
    )
    for _ in range(spec.batch):
        kernel = jax.vmap(kernel)
    return kernel(Operands(*arrays))


_bind = define(
    "jaxfh_sums",
    abstract_eval=_abstract_eval,
    kernel=_kernel,
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
)
