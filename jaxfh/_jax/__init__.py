"""What the library needs of JAX: array helpers, pytrees, mesh axes, and its unstable names."""
