"""The public `Weights`, which hold the paper's form."""

from dataclasses import dataclass, field, fields
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxfh._api.node_set import NodeSet
from jaxfh._engine.arrays import is_traced, on_device, widest_dtype
from jaxfh._engine.pytrees import Public, register_for_export, restore_state, stored_state
from jaxfh._engine.sharding import jit_auto
from jaxfh._engine.unstable import at_source
from jaxfh._inputs.options import Scheme
from jaxfh._rational import choice, weights
from jaxfh._rational.quotient import AnyWeights
from jaxfh._rational.weights import Line, Paper


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Weights(metaclass=Public):
    """What `jaxfh.weights` returns: a pytree, with everything in ascending order of x.

    Attributes:
        x: The sorted nodes, of shape (n+1,).
        order: The permutation that sorts the caller's nodes, of shape (n+1,).
        h: The unit in which the weights measure distances.
        zeta: The lower end's weights, of shape (e, d).
        xi: The Floater–Hormann weights, of shape (n+1,).
        eta: The upper end's weights, of shape (e, d).
        balanced: True, False, or None if the nodes decided. It is static.
    """

    x: Array
    order: Array
    h: Array
    zeta: Array
    xi: Array
    eta: Array
    balanced: bool | None = field(default=False, metadata={"static": True})

    @property
    def d(self) -> int:
        """The degree of the local polynomials."""
        return self.zeta.shape[-1]

    @property
    def e(self) -> int:
        """The number of extra polynomials at each end."""
        return self.zeta.shape[-2]

    def __getstate__(self) -> dict[str, Any]:
        return stored_state({f.name: getattr(self, f.name) for f in fields(self)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore_state(self, state)


register_for_export(Weights, lambda static, leaves: Weights(*leaves, *static))


@jit_auto("scheme", "dtype")
def _traced_paper(w: Line, rung: Array | None, scheme: Scheme, dtype: np.dtype) -> Paper:
    return Paper(*(a.astype(dtype) for a in weights.to_paper(w, choice.options(scheme, rung)[0])))


def paper_form(nodes: NodeSet, dtype: np.dtype, source: np.dtype | None = None) -> Paper:
    """The weights of nodes on a line. If traced, they come from those in the dtype `source`."""
    if is_traced(nodes.x):
        w, _, rung = nodes.sorted(dtype if source is None else source)
        return _traced_paper(w, rung, nodes.scheme, dtype)
    w, _, rung = nodes.host()
    with np.errstate(all="ignore"):
        found = weights.to_paper(cast(Line, w), choice.options(nodes.scheme, rung)[0])
        return Paper(*(on_device(np.asarray(leaf, dtype)) for leaf in found))


def public_weights(nodes: NodeSet) -> Weights:
    """What `jaxfh.weights` returns."""
    order = nodes.sorted(widest_dtype()).order
    order = on_device(np.arange(len(nodes.x), dtype=np.int32) if order is None else order)
    with at_source(nodes.x):
        form = paper_form(nodes, nodes.x.dtype, widest_dtype())
    return with_order(form, order, nodes.scheme.balanced)


def with_order(w: Paper, order: Any, balanced: bool | None) -> Weights:
    """The public class for weights in the paper's form. A table's has None for its order."""
    return Weights(w.x, order, w.h, w.zeta, w.xi, w.eta, balanced)


def paper_in_dtype(w: Weights, dtype: np.dtype) -> Paper:
    """The same weights in `dtype`, recomputed because a cast would not add digits."""
    if w.x.dtype == dtype:
        return Paper(w.x, w.h, w.zeta, w.xi, w.eta)
    return paper_form(NodeSet(w.x, Scheme(w.d, w.e, w.balanced)), dtype)


def line_in_dtype(w: Weights, dtype: np.dtype) -> AnyWeights:
    """`paper_in_dtype` as a `Line`."""
    if w.x.dtype == dtype:
        return weights.from_paper(paper_in_dtype(w, dtype))
    return NodeSet(w.x, Scheme(w.d, w.e, w.balanced)).sorted(dtype).weights
