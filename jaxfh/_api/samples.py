"""The leaves of an `Interpolator`, and what is prepared from them and kept."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxfh._api import registry
from jaxfh._api.registry import Method
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import arrays
from jaxfh._engine.arrays import is_traced, take, working_dtype
from jaxfh._engine.pytrees import cached
from jaxfh._engine.sharding import around, jit_auto
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._inputs.options import Extrapolate, Scheme
from jaxfh._method import NodeSet, Prepared, Samples

_T = TypeVar("_T")
_in_order = jit_auto("axis", spec=lambda array, axis, **_: around(array, axis, (None,)))(take)


class Sampled:
    """The fields of an `Interpolator`, and its nodes."""

    x: Array
    y: Array
    slopes: Array | None = None  # and then it is no leaf
    d: int
    e: int
    axis: int
    extrapolate: Extrapolate
    balanced: bool | None = False  # as in objects stored by release 0.1.0
    period: float | None = None
    method: Method | None = "rational"  # as in objects stored before there were others
    _node_set: NodeSet | None = None

    def _nodes(self) -> NodeSet:
        if self._node_set is not None:
            return self._node_set
        scheme = Scheme(self.d, self.e, self.balanced, self.period, self.method)
        nodes = registry.of_leaf(self.x, scheme, "x")
        if isinstance(self.x, Array):  # a NumPy leaf could be written to
            vars(self)["_node_set"] = nodes
        return nodes

    def _checked(self, y: Numbers, slopes: Numbers | None) -> Samples:
        values = inputs.value_array(y, len(self._nodes().x), self.axis)
        self._nodes().require_ordered(values)
        if slopes is None:
            return Samples(values)
        registry.require_sloped(self.method)
        return Samples(values, inputs.slope_array(slopes, values))

    def _samples(self) -> Samples:
        """The leaves, which a tree operation may have replaced."""
        return self._checked(self.y, self.slopes)

    def _prepared(self, t: Queries) -> tuple[Prepared, Samples, Outside]:
        """The nodes for these queries, y, and the rules for the ends. Traced, y is sorted once."""

        def prepare() -> tuple[Prepared, Samples, Outside]:
            nodes, given = self._nodes(), self._samples()
            found = nodes.for_samples(working_dtype(t, nodes.x, *given), given)
            if found.order is not None and is_traced(nodes.x, given):
                given = jax.tree.map(lambda a: _in_order(a, found.order, self.axis), given)
                found = replace(found, order=None)
            return found, given, nodes.outside(self.extrapolate)

        return self._kept("prepared", working_dtype(t), prepare)

    def _kept(self, name: str, dtype: np.dtype, compute: Callable[[], _T]) -> _T:
        """`compute()`, once for each dtype unless a leaf is NumPy's and so could be written to."""
        leaves = self.x, self.y, self.y if self.slopes is None else self.slopes
        if not all(isinstance(a, Array) for a in leaves):
            return compute()
        key = f"_{name}_{dtype.itemsize}_{arrays.widest_dtype().itemsize}"
        return cached(vars(self), key, leaves, compute)
