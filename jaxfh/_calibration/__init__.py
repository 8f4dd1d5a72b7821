"""From observations to values, with their uncertainty."""
