"""The sums over pairs of a query and a node: their kernels and their derivative rules."""

from jaxfh._sums.dispatch import FEW_CHANNELS, FEW_PAIRS, by_channel
from jaxfh._sums.fractions import Fraction, from_pairs, in_pairs, over_nodes, over_queries
from jaxfh._sums.merged import unanchored_sums
from jaxfh._sums.primitive import node_sums
from jaxfh._sums.terms import End, Operands, Term, term_matrix
from jaxfh._sums.tiled import matrix_tile

__all__ = [
    "FEW_CHANNELS",
    "FEW_PAIRS",
    "End",
    "Fraction",
    "Operands",
    "Term",
    "by_channel",
    "from_pairs",
    "in_pairs",
    "matrix_tile",
    "node_sums",
    "over_nodes",
    "over_queries",
    "term_matrix",
    "unanchored_sums",
]
