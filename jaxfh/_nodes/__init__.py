"""From a caller's nodes to their weights: in NumPy if they are concrete, else traced."""
