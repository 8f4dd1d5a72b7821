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
            f"method = {method!r} is not known{f' on {name}' * (name != 'x')}. Pass 'rational' "
            "for smooth tables, 'local' for rough ones, or 'monotone' to stay between "
            "neighbouring values."
        )
    return METHODS[method]


def require_linear(method: object, purpose: str) -> None:
    """Raise if the method is not linear in y."""
    if not named(method).traits.linear:
        raise ValueError(
            f"method = '{method}' is not linear in y, and {purpose} needs a method that is. "
            "Pass method='local', which is the same curve without the limiter."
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
