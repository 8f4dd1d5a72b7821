"""Sorted nodes on a line or on a circle, and finding queries among them."""
