"""The formulas, fast. Platform, size, tiling, batching and derivative rules are decided here."""

from jaxfh._kernels.curve import Curve
from jaxfh._kernels.generic import as_primitive, fold_rows, linalg
from jaxfh._kernels.piecewise.fallback import patched
from jaxfh._kernels.piecewise.series import piecewise
from jaxfh._kernels.piecewise.tensor_product import SplineAxis, spline, spline_rows
from jaxfh._kernels.rational.convolution import even_samples
from jaxfh._kernels.rational.dispatch import basis, basis_rows, interpolant, lebesgue
from jaxfh._kernels.search import interval, multisect, unevenness
from jaxfh._kernels.weights.build import argsort
from jaxfh._kernels.weights.ladder import build_weights

__all__ = [
    "Curve",
    "SplineAxis",
    "argsort",
    "as_primitive",
    "basis",
    "basis_rows",
    "build_weights",
    "even_samples",
    "fold_rows",
    "interpolant",
    "interval",
    "lebesgue",
    "linalg",
    "multisect",
    "patched",
    "piecewise",
    "spline",
    "spline_rows",
    "unevenness",
]
