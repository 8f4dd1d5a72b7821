"""The interpolant as an object."""

from collections.abc import Callable
from dataclasses import replace
from types import EllipsisType
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxfh._api import registry
from jaxfh._api.derivative import Solvable
from jaxfh._api.registry import Method
from jaxfh._api.table import Antiderivative, Table, inverse_of, require_invertible
from jaxfh._axes.arrangement import agreeing
from jaxfh._curves.extrapolation import Outside
from jaxfh._engine import arrays
from jaxfh._engine.arrays import is_traced, on_device, take, working_dtype
from jaxfh._engine.pytrees import Frozen, cached
from jaxfh._engine.sharding import around, is_split, jit_auto
from jaxfh._engine.unstable import is_staged_apart
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._inputs.options import Choices, Extrapolate, Scheme
from jaxfh._method import NodeSet, Prepared, Samples, are_few, inverse_at, values_at

_T = TypeVar("_T")
_in_order = jit_auto("axis", spec=lambda array, axis, **_: around(array, axis, (None,)))(take)


class Interpolator(Solvable, Frozen):
    """The interpolant of a table, as a pytree with leaves x, y and any slopes.

    Args:
        x: Real nodes in any order, of shape (n+1,). The rational method needs distinct ones;
            in the others a repeated node splits the curve, and one of +inf is padding.
        y: Real or complex values, with the nodes along `axis`.
        slopes: dy/dx at the nodes, of the shape of y, for "adaptive" and "local".
        method: "rational", the paper's, for exact smooth samples; "adaptive" for any other
            table that is given; "local" for values that are trained or fitted; "monotone" where
            overshoot is forbidden; "linear" where the model says so. All but the first are
            piecewise, and take neither `e` nor `balanced`.
        d: The degree of the local polynomials, up to min(n, 64). Default: min(12, n). In the
            piecewise methods it is the highest degree, from 2 to 12, or 1 for "linear".
        e: The extra polynomials at each end, up to d. Default: 4 if d ≥ 8, else 0.
        balanced: False for the paper's weights, True for balanced ones, which suit graded
            nodes. None is False if d or e is given, and else lets the nodes decide.
        period: Makes the interpolant periodic, with no ends.
        axis: The axis of y that runs over the nodes.
        extrapolate: Outside the nodes, False gives NaN, "clamp" holds the end values and
            "linear" follows the end tangents. True continues the rational function, and in
            the piecewise methods it is "linear". In a pair, for below and above, a side may
            also be a number to return there.

    Example:
        >>> x = np.linspace(0, 1, 11)
        >>> r = jaxfh.Interpolator(x, np.sin(x))
        >>> print(f"{r(0.3):.6f} {r(0.3, nu=1):.6f} {jax.grad(r)(0.3):.6f}")
        0.295520 0.955336 0.955336
        >>> print(r.solve(0.5).round(6))
        [0.523599]
    """

    _leaves = ("x", "y", "slopes")
    _static = ("d", "e", "axis", "extrapolate", "balanced", "period", "method")

    x: Array
    y: Array
    slopes: Array | None = None  # and then it is no leaf
    d: int
    e: int
    axis: int
    extrapolate: Extrapolate
    balanced: bool | None = False  # as in objects stored by release 0.1.0
    period: float | None = None
    method: Method = "rational"
    _node_set: NodeSet | None = None
    _called_once = False  # as by `interp`, so that a table could not be kept

    def __init__(
        self,
        x: Numbers,
        y: Numbers,
        *,
        slopes: Numbers | None = None,
        method: Method = "rational",
        d: int | None = None,
        e: int | None = None,
        balanced: bool | None = None,
        period: float | None = None,
        axis: int = 0,
        extrapolate: Extrapolate = True,
    ) -> None:
        nodes = registry.checked(x, Choices(d, e, balanced, period, method))
        self._complete(nodes, y, slopes, axis, extrapolate)

    def _complete(
        self, nodes: NodeSet, y: Numbers, slopes: Numbers | None, axis: int, extrapolate: object
    ) -> None:
        values, axis = inputs.values(y, used := nodes.in_use(), axis)
        nodes.require_ordered(values)
        self._set(
            x=nodes.x,
            y=on_device(agreeing(nodes.x, values, nodes.scheme.period, axis, "y")),
            axis=axis,
            extrapolate=options.extrapolation(extrapolate, nodes.scheme.period),
            _node_set=nodes,
            **nodes.scheme._asdict(),
        )
        if slopes is not None:
            slopes, _ = inputs.values(self._checked(values, slopes).slopes, used, axis, "slopes")
            self._set(slopes=on_device(agreeing(nodes.x, slopes, self.period, axis, "slopes")))
        nodes.warn_of_values(values, axis)

    @classmethod
    def _on(cls, nodes: NodeSet, y: Array | None, extrapolate: Extrapolate) -> "Interpolator":
        """From checked arguments. Without y it is only good for `with_values`."""
        others = {"axis": 0, "extrapolate": extrapolate, "_node_set": nodes}
        return cls._of(x=nodes.x, y=y, **others, **nodes.scheme._asdict())

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        """The nu-th derivative at t, of shape y.shape[:axis] + t.shape + y.shape[axis+1:]."""
        t, nu = inputs.queries(t), options.order(nu)
        if self._wants_table(t):
            return self._table(t)(t, nu)
        nodes, given, outside = self._prepared(t)
        return values_at(t, nodes, given, nu, self.axis, outside)

    @property
    def chosen(self) -> dict[str, Any]:
        """The d, e and balanced that are in use, as arguments that would give this curve.

        A method other than the default is among them too.

        Example:
            >>> jaxfh.Interpolator(np.logspace(0, 3, 30), np.zeros(30)).chosen
            {'d': 8, 'e': 4, 'balanced': True}
        """
        return self._nodes().chosen()

    def with_values(
        self, y: Numbers, *, slopes: Numbers | EllipsisType | None = ...
    ) -> "Interpolator":
        """The same nodes and options with new values, of which only the shapes are checked.

        If this curve has slopes, say what becomes of them: pass new ones, its own, or None.
        """
        if slopes is ... and "slopes" in vars(self):
            raise TypeError(
                "slopes is missing: this curve has slopes, which may not suit the new y. Pass the "
                "new ones, slopes=r.slopes to keep the old ones, or slopes=None for none."
            )
        given = self._checked(y, None if slopes is ... else slopes)._asdict()
        others = {name: getattr(self, name) for name in ("x", "_node_set", *self._static)}
        return self._of(**others, **{k: on_device(a) for k, a in given.items() if a is not None})

    def inverse(self, v: Numbers) -> Array:
        """The t with r(t) = v, for real scalar y that rises or falls strictly along x.

        It lies between the two nodes whose values bracket v. Beyond the range of y, "clamp"
        gives the end node, "linear" follows the tangent, and the other settings give NaN.
        With "monotone" or "linear" y may have flat stretches, and the smallest t is given.

        Example:
            >>> x = np.linspace(0, 2, 65)
            >>> print(f"{jaxfh.Interpolator(x, np.exp(x)).inverse(2.0):.9f}")
            0.693147181
        """
        v, y, traits = inputs.queries(v, "v"), self._samples().y, self._nodes().traits
        require_invertible(self._nodes().x, y, self.period, traits)
        narrow = y.dtype == np.float32
        if traits.piecewise:
            return inverse_of(self._table(v), [v], narrow)
        nodes, given, outside = self._prepared(v)
        return inverse_at(v, nodes, given.y, outside._replace(narrow=narrow), traits)

    def tabulate(self) -> Table:
        """The same function as Chebyshev pieces, which take constant time per query.

        Raises:
            ValueError: With the rational method, for more than 32,768 nodes unless they are
                concrete and equispaced, and if the pieces cannot reach 1e-13 · Λ · max|y|.
                Traced, that gives NaN.
        """
        return self._new_table(0.0, strict=True)  # not the one that is kept: it may be donated

    def integrate(self, a: Numbers, b: Numbers) -> Array:
        """The integral from a to b. Outside the nodes it integrates the extrapolation.

        Each call sums all the pieces; for many calls keep `antiderivative()`.

        Example:
            >>> x = np.linspace(0, np.pi, 21)
            >>> print(f"{jaxfh.Interpolator(x, np.sin(x)).integrate(0, np.pi):.9f}")
            2.000000000
        """
        return self._table().integrate(a, b)

    def antiderivative(self) -> Antiderivative:
        """The function that gives `integrate(min(x), t)` for t."""
        return self._table().antiderivative()

    def _wants_table(self, t: Queries) -> bool:
        """Whether to look t up in a table of all the pieces, which must be the curve itself."""
        nodes = self._nodes()
        if not nodes.traits.piecewise or is_split((given := self._samples()).y):
            return False  # a table would gather split channels on every device
        if not ((traced := is_traced(nodes.x, given)) or self._called_once):
            return True  # the table is kept for later calls
        few = are_few(arrays.static_size(np.size(t)), len(nodes.x)) or not (traced or is_traced(t))
        return not few or is_staged_apart(nodes.x, given)  # then it is built once, before any loop

    def _new_table(self, t: Queries, strict: bool = False) -> Table:
        nodes, given = self._nodes(), self._samples()
        leaves = nodes.tabulate(given, self.axis, working_dtype(t, nodes.x, *given), strict)
        static = self.axis, self.extrapolate, self.period, nodes.x.dtype == np.float32, self.method
        return Table._unflatten(static, leaves)

    def _table(self, t: Queries = 0.0) -> Table:
        dtype = working_dtype(t, self.x, self.y, self.slopes)
        return self._kept("table", dtype, lambda: self._new_table(t))

    def _solve(self, value: Numbers, nu: int) -> Array:
        return self._table()._solve(value, nu)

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
