"""The registry of the methods: the one place where a method's name becomes its code."""

from typing import Literal

from jaxfh._automatic.method import AutomaticNodes
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options
from jaxfh._inputs.options import GivenOptions, Scheme
from jaxfh._local import joining
from jaxfh._local.adaptive import AdaptiveNodes
from jaxfh._local.method import LocalNodes
from jaxfh._local.monotone import MonotoneNodes
from jaxfh._local.straight import StraightNodes
from jaxfh._method import NodeSet
from jaxfh._rational.method import RationalNodes

Method = Literal["rational", "adaptive", "local", "monotone", "linear"]
METHODS: dict[str, type[NodeSet]] = {
    "rational": RationalNodes,
    "adaptive": AdaptiveNodes,
    "local": LocalNodes,
    "monotone": MonotoneNodes,
    "linear": StraightNodes,
}
LOCAL_TERMS = joining.DEGREE + 1  # of a piece, where the default has decided on the local method


def named(method: object, name: str = "x") -> type[NodeSet]:
    """The method that a caller has asked for on some nodes."""
    if method is None:
        return AutomaticNodes
    if not (isinstance(method, str) and method in METHODS):
        raise ValueError(
            f"method = {method!r} is not known{options.on_axis(name)}. Leave it out, or "
            "pass 'rational' for the most digits from exact samples, 'adaptive' for kinks and "
            "noise, 'local' for a curve that is linear in its nearby values, 'monotone' where "
            "overshoot is forbidden, or 'linear' where the model says so."
        )
    return METHODS[method]


def require_linear(method: object, purpose: str, hint: str = "") -> None:
    """Raise if the method is not linear in y."""
    if not named(method).traits.linear:
        raise ValueError(
            f"method = '{method}' is not linear in y, and {purpose} needs a method that is. "
            f"Pass method='local', which is for values that are trained or fitted. {hint}".strip()
        )


def require_sloped(method: str | None) -> None:
    """Raise if the method cannot pass through given slopes."""
    if not named(method).traits.sloped:
        able = " or ".join(repr(name) for name in METHODS if METHODS[name].traits.sloped)
        raise ValueError(
            f"slopes is given, but method = {method!r} cannot pass through slopes. "
            f"Pass method={able}, or leave slopes out."
        )


def implied(
    given: GivenOptions, extrapolate: object = True, default: Method | None = None
) -> GivenOptions:
    """The options with their method filled in: "rational" if another asks for it, or `default`."""
    continues = options.continues_rationally(extrapolate)
    if given.method is None:
        sets_weights = any(option is not None for option in (given.d, given.e, given.balanced))
        return given._replace(method="rational" if continues or sets_weights else default)
    if continues and named(given.method).traits.piecewise:
        raise ValueError(
            f"extrapolate = {extrapolate!r} continues the rational function, and method = "
            f"'{given.method}' has none. Leave method out, or pass extrapolate=True for the "
            "tangent. On a grid, a list gives each axis its own setting."
        )
    return given


def checked(x: object, given: GivenOptions, name: str = "x", warn: bool = True) -> NodeSet:
    """The nodes of a public function, given its `implied` options."""
    kind = named(given.method, name)
    if given.method is not None:
        given = given._replace(method=str(given.method))  # it may be NumPy's kind of string
    nodes = kind.checked(x, given, name).decided()
    if warn:
        nodes.warn_of_nodes()
    return nodes


def of_leaf(x: object, scheme: Scheme, name: str) -> NodeSet:
    """Nodes that a tree operation may have replaced. Their values are not checked."""
    return named(scheme.method)(inputs.node_array(x, name), scheme, name).decided()
