"""From observations to values, and from a table to its degrees."""
