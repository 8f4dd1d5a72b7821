"""A derivative as an object."""

from typing import Protocol

from jax import Array

from jaxfh._inputs import options
from jaxfh._inputs.conversion import Numbers
from jaxfh._jax.pytrees import Frozen


class _Curve(Protocol):
    """An `Interpolator` or a `Table`."""

    def __call__(self, t: Numbers, nu: int) -> Array: ...
    def _solve(self, value: Numbers, nu: int) -> Array: ...


class Derivative(Frozen):
    """What `derivative` returns: a callable pytree with the leaves of its curve.

    Example:
        >>> x = np.linspace(0, 3, 31)
        >>> print(jaxfh.Interpolator(x, np.sin(x)).derivative().roots().round(8))
        [1.57079633]
    """

    _leaves = ("_curve",)
    _static = ("nu",)

    _curve: _Curve
    nu: int

    def __call__(self, t: Numbers, nu: int = 0) -> Array:
        """The derivative at t, or its own nu-th derivative, with the shape of the curve's."""
        return self._curve(t, self.nu + options.order(nu))

    def derivative(self, nu: int = 1) -> "Derivative":
        """The nu-th derivative of this one."""
        return self._of(_curve=self._curve, nu=self.nu + options.order(nu))

    def solve(self, value: Numbers) -> Array:
        """Every t between the end nodes at which it is `value`. Needs concrete scalar y."""
        return self._curve._solve(value, self.nu)

    def roots(self) -> Array:
        """`solve(0)`: for the first derivative, the extrema."""
        return self.solve(0)
