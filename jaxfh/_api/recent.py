"""The work on the concrete nodes of recent calls of `interp`, kept for later ones."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import cast

import numpy as np
from jax import Array

from jaxfh._api import registry
from jaxfh._engine import sizes
from jaxfh._engine.arrays import HostOrDevice, is_traced, on_host
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs.options import GivenOptions
from jaxfh._method import NodeSet, Prepared

MOST_NODES = 2**17  # of all the sets that are kept; a node takes 50 to 2000 bytes
MOST_SETS = 64

_kept: OrderedDict[Hashable, NodeSet] = OrderedDict()  # the least recently used first
_lock = threading.Lock()


def checked_nodes(x: object, given: GivenOptions) -> NodeSet:
    """`registry.checked`. The result must not reach the user, who might donate its arrays.

    Nodes are recognised by their values, so writing to an array cannot mislead this.
    """
    x = inputs.node_array(x)
    if is_traced(x) or len(x) > MOST_NODES:
        return registry.checked(x, given)
    data = on_host(x).tobytes()
    key = data, x.dtype, registry.named(given.method).scheme_for(len(x), given, "")
    with _lock:
        nodes = _kept.get(key)
        if nodes is not None:
            _kept.move_to_end(key)
    if nodes is not None and not cast(Array, nodes.x).is_deleted():
        nodes.warn_of_nodes()
        return nodes

    nodes = registry.checked(np.frombuffer(data, x.dtype), given)
    nodes.reused = True
    with _lock:
        _kept[key] = nodes
        while len(_kept) > MOST_SETS or sum(a.x.size for a in _kept.values()) > MOST_NODES:
            _kept.popitem(last=False)
    return nodes


def for_repeated_calls(
    nodes: NodeSet, dtype: np.dtype, y: HostOrDevice, axis: int
) -> Prepared | None:
    """That of the nodes. Recent ones keep their last, since a solver traces its call many times."""
    if y.size > sizes.KEPT_CELLS:  # it is not even worth fetching
        return None
    values = on_host(y)
    if not nodes.reused or values.size > len(nodes.x):
        return nodes.for_repeated_calls(dtype, values, axis)
    key = values.tobytes(), values.dtype, dtype
    last = nodes.last
    if key not in last:
        last = nodes.last = {key: nodes.for_repeated_calls(dtype, values, axis)}
    return last[key]
