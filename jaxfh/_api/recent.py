"""The nodes of recent calls of `interp`, whose weights the next call need not build again."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import cast

import numpy as np
from jax import Array

from jaxfh._api.node_set import NodeSet
from jaxfh._engine.arrays import is_traced, on_host
from jaxfh._inputs import conversion as inputs
from jaxfh._inputs import options

MOST_NODES = 2**17  # of all the sets that are kept; a node takes 50 to 350 bytes
MOST_SETS = 64

_kept: OrderedDict[Hashable, NodeSet] = OrderedDict()  # the least recently used first
_lock = threading.Lock()


def checked(
    x: object, d: object, e: object, balanced: object, period: object, method: object
) -> NodeSet:
    """`NodeSet.checked`. The result must not reach the user, who might donate its arrays.

    Nodes are recognised by their values, so writing to an array cannot mislead this.
    """
    x, choices = inputs.node_array(x), (d, e, balanced, period)
    if is_traced(x) or len(x) > MOST_NODES:
        return NodeSet.checked(x, *choices, method)
    data = on_host(x).tobytes()
    key = data, x.dtype, options.scheme(len(x), *choices, options.method_of(method))
    with _lock:
        if (nodes := _kept.get(key)) is not None:
            _kept.move_to_end(key)
    if nodes is not None and not cast(Array, nodes.x).is_deleted():
        nodes.warn_if_ill_conditioned()
        return nodes
    nodes = NodeSet.checked(np.frombuffer(data, x.dtype), *choices, method)
    nodes.keeps_probes = True
    with _lock:
        _kept[key] = nodes
        while len(_kept) > MOST_SETS or sum(a.x.size for a in _kept.values()) > MOST_NODES:
            _kept.popitem(last=False)
    return nodes
