"""The piecewise methods, which are our addition and not in the paper."""
