"""The interpolant as an object."""

from typing import Any

import numpy as np
from jax import Array

from jaxfh._curves import evaluation
from jaxfh._formula.extrapolation import Outside
from jaxfh._formula.quotient import AnyWeights
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers, Queries
from jaxfh._inputs.fills import Fills
from jaxfh._inputs.options import Extrapolate, Scheme
from jaxfh._jax.arrays import HostOrDevice, is_traced, on_device, widest_dtype, working_dtype
from jaxfh._jax.pytrees import Frozen, cached
from jaxfh._nodes.node_set import NodeSet, Order
from jaxfh._nodes.repeats import agreeing
from jaxfh._tables.construction import tabulate
from jaxfh._tables.derivative import Solvable
from jaxfh._tables.table import Antiderivative, Table, require_invertible

_Prepared = tuple[AnyWeights, Order, HostOrDevice, Outside]


class Interpolator(Solvable, Frozen):
    """The Floater–Hormann interpolant with end correction, as a pytree with leaves x and y.

    Args:
        x: Distinct real nodes in any order, of shape (n+1,).
        y: Real or complex values, with the nodes along `axis`.
        d: The degree of the local polynomials, up to min(n, 64). Default: min(12, n).
        e: The extra polynomials at each end, up to d. Default: 4 if d ≥ 8, else 0.
        balanced: False for the paper's weights, True for balanced ones, which suit graded
            nodes. None is False if d or e is given, and else lets the nodes decide.
        period: Makes the interpolant periodic, with no ends.
        axis: The axis of y that runs over the nodes.
        extrapolate: Outside the nodes, True continues the rational function, False gives
            NaN, "clamp" holds the end values and "linear" follows the end tangents. In a
            pair, for below and above, a side may also be a number to return there.

    Example:
        >>> x = np.linspace(0, 1, 11)
        >>> r = jaxfh.Interpolator(x, np.sin(x))
        >>> print(f"{r(0.3):.6f} {r(0.3, nu=1):.6f} {jax.grad(r)(0.3):.6f}")
        0.295520 0.955336 0.955336
        >>> print(r.solve(0.5).round(6))
        [0.523599]
    """

    _leaves = ("x", "y")
    _static = ("d", "e", "axis", "extrapolate", "balanced", "period")

    x: Array
    y: Array
    d: int
    e: int
    axis: int
    extrapolate: Extrapolate
    balanced: bool | None = False  # as in objects stored by release 0.1.0
    period: float | None = None
    _node_set: NodeSet | None = None

    def __init__(
        self,
        x: Numbers,
        y: Numbers,
        *,
        d: int | None = None,
        e: int | None = None,
        balanced: bool | None = None,
        period: float | None = None,
        axis: int = 0,
        extrapolate: Extrapolate = True,
    ) -> None:
        nodes = NodeSet.checked(x, d, e, balanced, period)
        values, axis = inputs.values(y, len(nodes.x), axis)
        self._set(
            x=nodes.x,
            y=on_device(agreeing(nodes.x, values, nodes.scheme.period, axis, "y")),
            axis=axis,
            extrapolate=options.extrapolation(extrapolate, nodes.scheme.period),
            _node_set=nodes,
            **nodes.scheme._asdict(),
        )

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        """The nu-th derivative at t, of shape y.shape[:axis] + t.shape + y.shape[axis+1:]."""
        return self._at(t, nu)

    @property
    def chosen(self) -> dict[str, Any]:
        """The d, e and balanced that are in use, as arguments that would give this curve.

        Example:
            >>> jaxfh.Interpolator(np.logspace(0, 3, 30), np.zeros(30)).chosen
            {'d': 8, 'e': 4, 'balanced': True}
        """
        return self._nodes().chosen()

    def with_values(self, y: Numbers) -> "Interpolator":
        """The same nodes and options with new values, of which only the shape is checked."""
        nodes = self._nodes()
        values = on_device(inputs.value_array(y, len(nodes.x), self.axis))
        return self._of(**self._attributes() | {"y": values, "_node_set": self._node_set})

    def inverse(self, v: Numbers) -> Array:
        """The t with r(t) = v, for real scalar y that rises or falls strictly along x.

        It lies between the two nodes whose values bracket v. Beyond the range of y, "clamp"
        gives the end node, "linear" follows the tangent, and the other settings give NaN.

        Example:
            >>> x = np.linspace(0, 2, 65)
            >>> print(f"{jaxfh.Interpolator(x, np.exp(x)).inverse(2.0):.9f}")
            0.693147181
        """
        v, y = inputs.queries(v, "v"), self._values()
        require_invertible(self._nodes().x, y, self.period)
        *arrays, outside = self._prepared(v)
        return evaluation.inverse_at(v, *arrays, outside._replace(narrow=y.dtype == np.float32))

    def tabulate(self) -> Table:
        """The same function as Chebyshev pieces, which take constant time per query.

        Raises:
            ValueError: For more than 32,768 nodes, unless they are concrete and equispaced,
                and if the pieces cannot reach 1e-13 · Λ · max|y|. Traced, that gives NaN.
        """
        return tabulate(self._nodes(), self._values(), self.axis, self.extrapolate, strict=True)

    def integrate(self, a: Numbers, b: Numbers) -> Array:
        """The integral from a to b. Outside the nodes it integrates the extrapolation.

        Each call builds a table; for many calls keep `antiderivative()`.

        Example:
            >>> x = np.linspace(0, np.pi, 21)
            >>> print(f"{jaxfh.Interpolator(x, np.sin(x)).integrate(0, np.pi):.9f}")
            2.000000000
        """
        return self._for_calculus().integrate(a, b)

    def antiderivative(self) -> Antiderivative:
        """The function that gives `integrate(min(x), t)` for t."""
        return self._for_calculus().antiderivative()

    def _at(self, t: Numbers, nu: int, fills: Fills = (None, None)) -> Array:
        t = inputs.queries(t)
        w, order, y, outside = self._prepared(t)
        return evaluation.values_at(t, w, order, y, options.order(nu), self.axis, outside, fills)

    def _for_calculus(self) -> Table:
        return tabulate(self._nodes(), self._values(), self.axis, self.extrapolate, strict=False)

    def _solve(self, value: Numbers, nu: int) -> Array:
        return self._for_calculus()._solve(value, nu)

    def _outside(self) -> Outside:
        return Outside(options.sides(self.extrapolate), self._nodes().x.dtype == np.float32)

    def _nodes(self) -> NodeSet:
        if self._node_set is not None:
            return self._node_set
        scheme = Scheme(self.d, self.e, self.balanced, self.period)
        nodes = NodeSet.of_leaf(self.x, scheme, "x")
        if isinstance(self.x, Array):  # a NumPy leaf could be written to
            vars(self)["_node_set"] = nodes
        return nodes

    def _values(self) -> HostOrDevice:
        return inputs.value_array(self.y, len(self._nodes().x), self.axis)

    def _prepared(self, t: Queries) -> _Prepared:
        """The weights for these queries, the order that y still needs, y, and the ends' rules."""

        def prepare() -> _Prepared:
            nodes, y = self._nodes(), self._values()
            w, order, _ = nodes.sorted(working_dtype(t, nodes.x, y))
            if order is not None and is_traced(nodes.x, y):
                order, y = None, evaluation.in_order(y, order, self.axis)
            return w, order, y, self._outside()

        if not (isinstance(self.x, Array) and isinstance(self.y, Array)):
            return prepare()
        key = f"_prepared_{working_dtype(t).itemsize}_{widest_dtype().itemsize}"
        return cached(vars(self), key, (self.x, self.y), prepare)
