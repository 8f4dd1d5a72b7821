"""The linear method: straight pieces, which are what a `Rule` of degree 1 gives."""

from jaxfh._curves.curve import Traits
from jaxfh._local.method import LocalNodes


class StraightNodes(LocalNodes):
    """Nodes under the linear method."""

    traits = Traits(piecewise=True, monotone=True)
    degrees = range(1, 2)
