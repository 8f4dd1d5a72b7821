"""The public curves, tables and functions of one variable."""
