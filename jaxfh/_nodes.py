"""From a caller's nodes to their weights: in NumPy if they are concrete, else traced."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxfh import _inputs, _options
from jaxfh._arrays import is_traced
from jaxfh._conditioning import warn_if_ill_conditioned
from jaxfh._options import Degrees
from jaxfh._weights import Weights, build

_traced_build = jax.jit(build, static_argnums=(1, 2))


def weights_of(x: Any, degrees: Degrees, warn_as: str | None = None) -> Weights:
    """The weights of x. Given the name of the argument, warn if they are ill-conditioned.

    Concrete nodes need no compilation, and leave XLA no large constants to fold.
    """
    if is_traced(x):
        return _traced_build(x, degrees.d, degrees.e)
    with np.errstate(all="ignore"):
        w = build(np.asarray(x, np.float64), degrees.d, degrees.e)
        rounded = jax.tree.map(lambda leaf: leaf.astype(x.dtype), w)
    if warn_as is not None:
        warn_if_ill_conditioned(w, degrees, warn_as)
    return jax.tree.map(_inputs.on_device, replace(rounded, order=w.order))


def checked_weights(x: Any, d: Any, e: Any, *, warn: bool = True) -> Weights:
    """The weights for the arguments x, d and e of a public function."""
    x = _inputs.nodes(x)
    return weights_of(x, _options.degrees(len(x), d, e), "x" if warn else None)
