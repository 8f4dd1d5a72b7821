"""Tables: Chebyshev pieces on a line, and B-splines on a grid."""
