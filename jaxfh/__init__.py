"""Floater–Hormann rational interpolation with Mason's end correction, in JAX.

Importing jaxfh enables JAX's float64, unless JAX_ENABLE_X64 is set to a false value.
"""

import os as _os

import jax as _jax

from jaxfh import reference
from jaxfh._conditioning import ConditioningWarning
from jaxfh._fit import fit, fit_covariance, standard_error
from jaxfh._functions import basis, evaluate, interp, weights
from jaxfh._grid import GridInterpolator
from jaxfh._interpolator import Interpolator
from jaxfh._lebesgue import lebesgue_constant, lebesgue_function
from jaxfh._selection import DegreeChoice, select_degrees
from jaxfh._tables import Antiderivative, Table
from jaxfh._weights import Weights

__version__ = "0.1.0"

__all__ = [
    "Antiderivative",
    "ConditioningWarning",
    "DegreeChoice",
    "GridInterpolator",
    "Interpolator",
    "Table",
    "Weights",
    "basis",
    "evaluate",
    "fit",
    "fit_covariance",
    "interp",
    "lebesgue_constant",
    "lebesgue_function",
    "reference",
    "select_degrees",
    "standard_error",
    "weights",
]

# These are the spellings that JAX itself reads as false.
if _os.environ.get("JAX_ENABLE_X64", "").lower() not in ("0", "f", "false", "n", "no", "off"):
    _jax.config.update("jax_enable_x64", True)
