"""The public table and its antiderivative."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfh._api import lookup
from jaxfh._api.derivative import Solvable
from jaxfh._axes.repeats import descends, host_argsort
from jaxfh._curves.inversion import obstacles
from jaxfh._engine.arrays import HostOrDevice, is_traced, on_device, on_host
from jaxfh._engine.pytrees import Frozen
from jaxfh._engine.unstable import at_source
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers
from jaxfh._inputs.options import Extrapolate, Method
from jaxfh._pieces import roots, stretches
from jaxfh._rational.paper_form import Weights

_ON_FLATS = ", or method='monotone' if y only has flat stretches."


def require_one_channel(y: HostOrDevice, method: str) -> None:
    """Raise unless y is one real value for each node."""
    if y.ndim != 1 or y.dtype.kind == "c":
        raise ValueError(
            f"y has shape {y.shape} and dtype {y.dtype}, but {method} needs one real value for "
            "each node. Interpolate one real channel at a time, or call under jax.vmap."
        )


def require_invertible(
    x: HostOrDevice, y: HostOrDevice, period: float | None, method: Method
) -> None:
    """Raise unless y rises or falls along x as the method needs, as far as can be seen."""
    require_one_channel(y, "inverse")
    if period is not None:
        raise ValueError(
            f"period = {period} makes every value recur, so there is no inverse. "
            "Use solve(value) for all the t in one period."
        )
    if len(y) == 1:
        raise ValueError("x has one node, so r is constant and has no inverse. Give two or more.")
    if not is_traced(x, y):
        order = host_argsort(on_host(x), descends(on_host(x)))
        x, y = on_host(x)[order], on_host(y)[order]
        if obstacles(x, y, method).any():
            # Name the place where y departs from the direction in which it sets out.
            first = (y != y[0]).argmax()
            wrong = obstacles(np.r_[x, np.inf], np.r_[y, y[first]], method)[:-1]
            fault = "monotone: it" if method == "monotone" else "strictly monotone: it stalls or"
            raise ValueError(
                f"y is not {fault} turns at x = {x[wrong.argmax()]}, so r has no inverse. Use "
                "solve(value) for every t with r(t) = value"
                + (". It must not be constant." if method == "monotone" else _ON_FLATS)
            )


class Table(Solvable, Frozen):
    """What `Interpolator.tabulate` returns: the same function, in constant time per query.

    It is a pytree whose leaves are derived from x and y. To change y, tabulate again.
    Its methods are those of the `Interpolator`.
    """

    _leaves = ("_breaks", "_uneven", "_coefficients", "_weights", "_y")
    _static = ("axis", "extrapolate", "period", "_narrow", "method")

    _breaks: Array
    _uneven: Array
    _coefficients: Array
    # Those of the rational method, without `order`, an integer leaf that `grad` would refuse.
    _weights: Weights | None
    _y: Array  # sorted along its axis
    axis: int
    extrapolate: Extrapolate
    period: float | None = None
    _narrow: bool = False  # whether the nodes were given in float32
    method: Method = "rational"

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        """The nu-th derivative at t, with the shape and extrapolation of the `Interpolator`."""
        return lookup.derivative(self, [inputs.queries(t)], options.order(nu), (None, None))

    def antiderivative(self) -> "Antiderivative":
        """The integral from the smallest node, as a function of its upper limit."""
        with at_source(self):
            table, starts, means = lookup.antiderivative(self)
        return Antiderivative._of(_table=table, _starts=starts, _means=means)

    def integrate(self, a: Numbers, b: Numbers) -> Array:
        """The integral from a to b, which broadcast, and take the place of t in the shape."""
        lower, upper = inputs.queries(a, "a"), inputs.queries(b, "b")
        try:
            jnp.broadcast_shapes(np.shape(lower), np.shape(upper))
        except ValueError:
            raise ValueError(
                f"a has shape {np.shape(lower)} and b {np.shape(upper)}. Make them broadcast."
            ) from None
        return lookup.between(self, [lower, upper])

    def inverse(self, v: Numbers) -> Array:
        """The t at which the table is v, as in `Interpolator.inverse`."""
        require_invertible(self._x, self._y, self.period, self.method)
        return lookup.inverse(self, [inputs.queries(v, "v")], self._y.dtype == np.float32)

    @property
    def _x(self) -> Array:
        """The nodes that `_y` belongs to."""
        return self._breaks if self._weights is None else self._weights.x

    def _solve(self, value: Numbers, nu: int) -> Array:
        if is_traced(self):
            raise TypeError(
                "x or y is traced, but the number of roots depends on their values. "
                "Call roots and solve outside jit, grad and vmap."
            )
        level, y = inputs.number("value", value), on_host(self._y)
        require_one_channel(y, "solve")
        breaks, series, x = map(on_host, (self._breaks, self._coefficients, self._x))
        if not np.isfinite(series).all():
            raise ValueError("x or y holds a NaN, an infinity or a repeated node. Remove it.")
        if len(y) == 1:
            return on_device(x[(0 * y if nu else y) == level])
        if self.period is not None and x[-1] == x[-2]:  # the empty piece of a closed periodic table
            breaks, series, x, y = breaks[:-1], series[:-1], x[:-1], y[:-1]
        if self.method == "rational":
            found = roots.solve(breaks, series[..., 0], x, y, level, nu, self.period is not None)
        else:
            found = stretches.solve(x, series[..., 0], y, level, nu, self.period is not None)
        if found is None:
            slope = f"The derivative is {level:g} throughout, to rounding"
            what = slope if nu else f"y is {level:g} at every node"
            raise ValueError(f"{what}, so every point is a root. Test for that first.")
        return on_device(found)


class Antiderivative(Frozen):
    """What `antiderivative` returns: a callable pytree that is 0 at the smallest node."""

    _leaves = ("_table", "_starts", "_means")
    _static = ()

    _table: Table
    _starts: Array
    _means: Array

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        """The integral up to t, or its nu-th derivative, with the table's shape."""
        if nu := options.order(nu):
            return self._table(t, nu - 1)
        return lookup.up_to(self._table, [inputs.queries(t)], self._starts, self._means)

    def inverse(self, v: Numbers) -> Array:
        """The t between the end nodes up to which the integral is v, for y of one sign.

        Example:
            >>> x = np.linspace(0, 1, 11)
            >>> print(f"{jaxfh.Interpolator(x, 2 * x).antiderivative().inverse(0.25):.6f}")
            0.500000
        """
        y = self._table._y
        require_one_channel(y, "inverse")
        if len(y) == 1 or not (is_traced(y) or len({*np.sign(on_host(y))} - {0}) == 1):
            raise ValueError(
                "y changes sign, is 0 throughout or has one node, so its integral has no inverse. "
                "Give two or more values of one sign, as of a density."
            )
        return lookup.quantile(self._table, [inputs.queries(v, "v")], self._starts, self._means)
