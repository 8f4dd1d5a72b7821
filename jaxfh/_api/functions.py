"""The interpolant as plain functions."""

from jax import Array

from jaxfh._api import evaluation, recent
from jaxfh._api.interpolator import Interpolator
from jaxfh._api.node_set import NodeSet
from jaxfh._engine.arrays import working_dtype
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import fills, options
from jaxfh._inputs.conversion import Numbers
from jaxfh._inputs.fills import ExtrapolateWithArrays
from jaxfh._inputs.options import Method
from jaxfh._rational.paper_form import Weights, public_weights


def interp(
    t: Numbers,
    x: Numbers,
    y: Numbers,
    *,
    method: Method = "rational",
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
    nu: int = 0,
    axis: int = 0,
    extrapolate: ExtrapolateWithArrays = True,
) -> Array:
    """Build an `Interpolator` and call it at t, in one step.

    Unlike an object's, its fill values in `extrapolate=(below, above)` may be traced, and may
    be arrays with one value for each channel. The result is differentiable in them.

    The weights of recent concrete nodes are kept, so a second call with the same ones is quick.

    Example:
        >>> print(f"{jaxfh.interp(1.5, [0, 1, 2], [0, 1, 4]):.4f}")
        2.2500
    """
    static, arrays = fills.split(extrapolate)
    r = Interpolator._of(_called_once=True)
    r._complete(recent.checked(x, d, e, balanced, period, method), y, axis, static)
    fills.require_fit(arrays, r.y, r.axis)
    return r._at(t, nu, arrays)


def weights(
    x: Numbers, *, d: int | None = None, e: int | None = None, balanced: bool | None = None
) -> Weights:
    """The weights ζ, ξ and η of the nodes x, for reuse with `evaluate`.

    Example:
        >>> w = jaxfh.weights(np.arange(20))
        >>> w.zeta.shape, w.xi.shape, w.eta.shape
        ((4, 12), (20,), (4, 12))
    """
    return public_weights(NodeSet.checked(x, d, e, balanced, None, "rational"))


def evaluate(t: Numbers, w: Weights, y: Numbers, *, nu: int = 0) -> Array:
    """The nu-th derivative at t, of shape t.shape + y.shape[1:], from existing weights.

    y has the nodes along its first axis, in the order in which `weights` got them.
    """
    if not isinstance(w, Weights):
        raise TypeError(f"w is a {type(w).__name__}. Pass the result of jaxfh.weights(x).")
    if w.x.ndim != 1:
        raise ValueError(f"w is a batch, with nodes of shape {w.x.shape}. Call under jax.vmap.")
    values, _ = inputs.values(y, len(w.x), 0)
    return evaluation.values_from_weights(inputs.queries(t), w, values, options.order(nu))


def basis(
    t: Numbers,
    x: Numbers,
    *,
    method: Method = "rational",
    d: int | None = None,
    e: int | None = None,
    balanced: bool | None = None,
    period: float | None = None,
    nu: int = 0,
) -> Array:
    """The nu-th derivatives of the basis functions at t, of shape t.shape + (n+1,).

    Example:
        >>> print(jaxfh.basis(0.5, [0, 1, 2]).round(6))
        [ 0.375  0.75  -0.125]
    """
    options.require_linear(method, "a basis")
    t, nodes = inputs.queries(t), NodeSet.checked(x, d, e, balanced, period, method)
    w, order, _ = nodes.linear(working_dtype(t, nodes.x))
    return evaluation.basis_at(t, w, order, options.order(nu))
