"""The interpolant as Chebyshev pieces: constant-time evaluation, integrals and roots."""

from jaxfh._tables.table import Antiderivative, Table, tabulate

__all__ = ["Antiderivative", "Table", "tabulate"]
