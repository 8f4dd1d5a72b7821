"""Surveys of the error, on many kinds of nodes and data."""
