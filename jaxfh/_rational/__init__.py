"""The paper's interpolant."""
