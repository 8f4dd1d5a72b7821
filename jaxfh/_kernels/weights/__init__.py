"""Sorting traced nodes, and building and choosing their weights."""
