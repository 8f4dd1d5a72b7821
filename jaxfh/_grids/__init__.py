"""Tensor products of interpolants on rectilinear grids, and their tables."""
