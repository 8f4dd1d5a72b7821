"""The piecewise polynomial, with its derivatives, integrals and roots."""
