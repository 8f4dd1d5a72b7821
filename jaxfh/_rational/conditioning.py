"""The warning about ill-conditioned weights."""

import numpy as np
from numpy import ndarray

from jaxfh._engine.arrays import Flag
from jaxfh._inputs.options import Scheme
from jaxfh._method import NodeSet
from jaxfh._rational import candidates, lebesgue
from jaxfh._rational.barycentric import Barycentric
from jaxfh._rational.weights import AnyWeights

_FALLBACKS = ((12, 4), (8, 4), (6, 3), (4, 2), (2, 0), (1, 0), (0, 0))


def _constant(w: AnyWeights, balanced: Flag) -> float:
    """The Lebesgue constant, with more probes for balanced weights, which might have poles."""
    with np.errstate(all="ignore"):
        return lebesgue.survey(w) if balanced else float(lebesgue.estimate(w))


def _remedy(x: ndarray, scheme: Scheme) -> str:
    """The highest degrees that are well-conditioned, or failing that the least bad."""
    tried = []
    for d, e in _FALLBACKS:
        if d > scheme.d:
            continue
        for balanced in False, True:
            other = Scheme(
                d=d, e=0 if scheme.period else e, balanced=balanced, period=scheme.period
            )
            with np.errstate(all="ignore"):
                tried.append((_constant(candidates.build(x, other), balanced), other))
        constant, best = min(tried)
        if constant <= candidates.WELL_CONDITIONED:
            break
    return f"Use d={best.d}, e={best.e}, balanced={best.balanced}, which has about {constant:.2g}"


def of_nodes(nodes: NodeSet[Barycentric]) -> str | None:
    """The message about the weights of concrete nodes, if they are ill-conditioned."""
    w = nodes.host().w
    candidate = nodes.host().candidate
    scheme = nodes.scheme
    balanced, d = candidates.options(scheme, candidate)
    limit = candidates.HOPELESS
    if balanced:
        limit = min(limit, 0.1 / float(np.finfo(nodes.x.dtype).eps))
    elif candidate is not None:
        limit = candidates.PAPER_LIMIT  # should the few probes that decided have missed a peak
    constant = _constant(w, balanced)
    if constant <= limit:
        return None
    size = f"about {constant:.1e}" if constant < 1e15 else "above 1e+15"
    if balanced and constant == np.inf:
        size = "unbounded, as the denominator changes sign and the interpolant has poles"
    return (
        f"d={d}, e={scheme.e}, balanced={balanced} is ill-conditioned on the nodes {nodes.name}: "
        f"the Lebesgue constant, by which errors in the values are amplified, is {size}. "
        f"{_remedy(w.x, scheme)}; or thin out nodes that almost coincide, or let "
        "jaxfh.select_degrees choose, or leave method, d, e and balanced out."
    )
