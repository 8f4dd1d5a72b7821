"""Faster copies of `quotient.py` and `candidates.py`. `dispatch.py` picks one for each call."""
