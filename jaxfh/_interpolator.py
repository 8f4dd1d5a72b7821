"""The interpolant as an object."""

from typing import Any

from jax import Array

from jaxfh import _inputs, _options
from jaxfh._arrays import is_traced
from jaxfh._evaluation import values_at
from jaxfh._frozen import Frozen
from jaxfh._inputs import Numbers
from jaxfh._nodes import weights_of
from jaxfh._options import Extrapolate
from jaxfh._tables import Antiderivative, Table, tabulate
from jaxfh._weights import Weights


class Interpolator(Frozen):
    """The Floater–Hormann interpolant with end correction, as a pytree with leaves x and y.

    Args:
        x: Distinct real nodes in any order, of shape (n+1,).
        y: Real or complex values, with the nodes along `axis`.
        d: The degree of the local polynomials, up to min(n, 64). Default: min(12, n).
        e: The extra polynomials at each end, up to d. Default: 4 if d ≥ 8, else 0.
        axis: The axis of y that runs over the nodes.
        extrapolate: Outside the nodes, True continues the rational function, False gives
            NaN, "clamp" holds the end values and "linear" follows the end tangents.

    Example:
        >>> x = np.linspace(0, 1, 11)
        >>> r = jaxfh.Interpolator(x, np.sin(x))
        >>> print(f"{r(0.3):.6f} {r(0.3, nu=1):.6f} {jax.grad(r)(0.3):.6f}")
        0.295520 0.955336 0.955336
    """

    _leaves = ("x", "y")
    _static = ("d", "e", "axis", "extrapolate")

    x: Array
    y: Array
    d: int
    e: int
    axis: int
    extrapolate: Extrapolate
    _weights: Weights | None = None  # kept only for nodes that can never change

    def __init__(
        self,
        x: Numbers,
        y: Numbers,
        *,
        d: int | None = None,
        e: int | None = None,
        axis: int = 0,
        extrapolate: Extrapolate = True,
    ) -> None:
        nodes = _inputs.nodes(x)
        values, axis = _inputs.values(y, len(nodes), axis)
        degrees = _options.degrees(len(nodes), d, e)
        vars(self).update(
            x=nodes,
            y=_inputs.on_device(values),
            d=degrees.d,
            e=degrees.e,
            axis=axis,
            extrapolate=_options.extrapolation(extrapolate),
            _weights=None if is_traced(nodes) else weights_of(nodes, degrees, "x"),
        )

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        """The nu-th derivative at t, of shape y.shape[:axis] + t.shape + y.shape[axis+1:]."""
        w, y = self._prepared()
        return values_at(_inputs.queries(t), w, y, _options.order(nu), self.axis, self.extrapolate)

    def with_values(self, y: Numbers) -> "Interpolator":
        """The same nodes and options with new values, of which only the shape is checked."""
        values = _inputs.value_array(y, len(_inputs.node_array(self.x)), self.axis)
        return self._of(**{**vars(self), "y": _inputs.on_device(values)})

    def tabulate(self) -> Table:
        """The same function as Chebyshev pieces, which take constant time per query.

        Raises:
            ValueError: For more than 32,768 nodes, unless they are concrete and equispaced,
                and if the pieces cannot reach 1e-13 · Λ · max|y|. Traced, that gives NaN.
        """
        return tabulate(*self._prepared(), self.axis, self.extrapolate, strict=True)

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

    def roots(self) -> Array:
        """Every real root between the end nodes, sorted, each once. Needs concrete scalar y.

        Example:
            >>> print(jaxfh.Interpolator([-2, 0, 1], [3, -1, 0]).roots().round(12))
            [-1.  1.]
        """
        return self._for_calculus().roots()

    def _for_calculus(self) -> Table:
        return tabulate(*self._prepared(), self.axis, self.extrapolate, strict=False)

    def _prepared(self) -> tuple[Weights, Any]:
        """The weights and the values, from leaves that a tree operation may have replaced."""
        w = self._weights
        if w is None:
            x = _inputs.node_array(self.x)
            w = weights_of(x, _options.degrees(len(x), self.d, self.e))
            if isinstance(self.x, Array) and not is_traced(w):
                vars(self)["_weights"] = w
        return w, _inputs.value_array(self.y, len(w.x), self.axis)
