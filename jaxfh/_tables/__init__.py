"""The interpolant as Chebyshev pieces: constant-time evaluation, integrals and roots."""

from jaxfh._tables.build import tabulate
from jaxfh._tables.table import Antiderivative, Table

__all__ = ["Antiderivative", "Table", "tabulate"]
