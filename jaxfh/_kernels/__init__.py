"""The formulas, fast. Platform, size, tiling, batching and derivative rules are decided here."""

from jaxfh._kernels import lapack
from jaxfh._kernels.choosing import weigh
from jaxfh._kernels.convolution import even_samples
from jaxfh._kernels.curve import Curve
from jaxfh._kernels.interpolant import basis, basis_rows, interpolant, lebesgue
from jaxfh._kernels.patching import patched
from jaxfh._kernels.pieces import piecewise
from jaxfh._kernels.primitive import sealed
from jaxfh._kernels.search import interval
from jaxfh._kernels.spline import SplineAxis, spline, spline_rows
from jaxfh._kernels.tiling import fold_rows
from jaxfh._kernels.weighing import paper_form, sorting_order

__all__ = [
    "Curve",
    "SplineAxis",
    "basis",
    "basis_rows",
    "even_samples",
    "fold_rows",
    "interpolant",
    "interval",
    "lapack",
    "lebesgue",
    "paper_form",
    "patched",
    "piecewise",
    "sealed",
    "sorting_order",
    "spline",
    "spline_rows",
    "weigh",
]
