"""The interpolant as Chebyshev pieces: constant-time evaluation, integrals and roots."""
