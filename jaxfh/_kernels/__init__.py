"""The formulas, fast: operations of the primitive, each with kernels for different calls."""

from jaxfh._kernels.curve import Curve
from jaxfh._kernels.fallback import patched
from jaxfh._kernels.generic import as_primitive, fold_rows, linalg
from jaxfh._kernels.local.direct import are_few
from jaxfh._kernels.local.pieces import series as local_series
from jaxfh._kernels.local.queries import Joined, from_pieces, join
from jaxfh._kernels.methods import basis, basis_rows, interpolant, lebesgue
from jaxfh._kernels.piecewise.series import Pieces, as_curve
from jaxfh._kernels.piecewise.tensor_product import (
    AxisKnots,
    SplineAxis,
    axis_edges,
    spline,
    spline_on_grid,
)
from jaxfh._kernels.rational.convolution import even_samples
from jaxfh._kernels.search import interval, multisect, unevenness
from jaxfh._kernels.weights.build import argsort
from jaxfh._kernels.weights.ladder import build_weights
from jaxfh._primitive.tiling import static_size
