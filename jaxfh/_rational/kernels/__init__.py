"""Faster copies of `quotient.py` and `choice.py`. `dispatch.py` picks one for each call."""
