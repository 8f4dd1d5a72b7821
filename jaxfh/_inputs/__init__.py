"""Checks of arguments: arrays and options come out in a standard form, or raise an error."""
