"""The interpolant as plain functions."""

from jax import Array

from jaxfh import _inputs, _options
from jaxfh._evaluation import basis_at, values_at
from jaxfh._inputs import Numbers
from jaxfh._interpolator import Interpolator
from jaxfh._nodes import checked_weights
from jaxfh._options import Extrapolate
from jaxfh._weights import Weights


def interp(
    t: Numbers,
    x: Numbers,
    y: Numbers,
    *,
    d: int | None = None,
    e: int | None = None,
    nu: int = 0,
    axis: int = 0,
    extrapolate: Extrapolate = True,
) -> Array:
    """Build an `Interpolator` and call it at t, in one step.

    Example:
        >>> print(f"{jaxfh.interp(1.5, [0, 1, 2], [0, 1, 4]):.4f}")
        2.2500
    """
    return Interpolator(x, y, d=d, e=e, axis=axis, extrapolate=extrapolate)(t, nu)


def weights(x: Numbers, *, d: int | None = None, e: int | None = None) -> Weights:
    """The weights ζ, ξ and η of the nodes x, for reuse with `evaluate`.

    Example:
        >>> w = jaxfh.weights(np.arange(20))
        >>> w.zeta.shape, w.xi.shape, w.eta.shape
        ((4, 12), (20,), (4, 12))
    """
    return checked_weights(x, d, e)


def evaluate(t: Numbers, w: Weights, y: Numbers, *, nu: int = 0) -> Array:
    """The nu-th derivative at t, of shape t.shape + y.shape[1:], from existing weights.

    y has the nodes along its first axis, in the order in which `weights` got them.
    """
    if not isinstance(w, Weights):
        raise TypeError(f"w is a {type(w).__name__}. Pass the result of jaxfh.weights(x).")
    if w.x.ndim != 1:
        raise ValueError(f"w is a batch, with nodes of shape {w.x.shape}. Call under jax.vmap.")
    values, _ = _inputs.values(y, len(w.x), 0)
    return values_at(_inputs.queries(t), w, values, _options.order(nu), 0, True)


def basis(
    t: Numbers, x: Numbers, *, d: int | None = None, e: int | None = None, nu: int = 0
) -> Array:
    """The nu-th derivatives of the basis functions at t, of shape t.shape + (n+1,).

    Example:
        >>> print(jaxfh.basis(0.5, [0, 1, 2]).round(6))
        [ 0.375  0.75  -0.125]
    """
    return basis_at(_inputs.queries(t), checked_weights(x, d, e), _options.order(nu))
