"""The table of the methods: the one place where a method's name becomes its code."""

from typing import Literal

from jaxfh._inputs import conversion as inputs
from jaxfh._inputs.options import Choices, Scheme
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


def named(method: object, name: str = "x") -> type[NodeSet]:
    """The method that a caller has asked for on some nodes."""
    if not (isinstance(method, str) and method in METHODS):
        raise ValueError(
            f"method = {method!r} is not known{f' on {name}' * (name != 'x')}. Pass 'rational' for "
            "exact smooth samples, 'adaptive' for any other table that is given, 'local' for "
            "values that are trained or fitted, 'monotone' where overshoot is forbidden, or "
            "'linear' where the model says so."
        )
    return METHODS[method]


def require_linear(method: object, purpose: str, hint: str = "") -> None:
    """Raise if the method is not linear in y."""
    if not named(method).traits.linear:
        raise ValueError(
            f"method = '{method}' is not linear in y, and {purpose} needs a method that is. "
            f"Pass method='local', which is for values that are trained or fitted. {hint}".strip()
        )


def require_sloped(method: str) -> None:
    """Raise if the method cannot pass through given slopes."""
    if not METHODS[method].traits.sloped:
        able = " or ".join(repr(name) for name in METHODS if METHODS[name].traits.sloped)
        raise ValueError(
            f"slopes is given, but method = '{method}' cannot pass through slopes. "
            f"Pass method={able}, or leave slopes out."
        )


def checked(x: object, given: Choices, name: str = "x", warn: bool = True) -> NodeSet:
    """The nodes and options of a public function."""
    nodes = named(given.method, name).checked(x, given._replace(method=str(given.method)), name)
    if warn:
        nodes.warn_of_nodes()
    return nodes


def of_leaf(x: object, scheme: Scheme, name: str) -> NodeSet:
    """Nodes that a tree operation may have replaced. Their values are not checked."""
    return METHODS[scheme.method](inputs.node_array(x, name), scheme, name)
