"""What the library needs of JAX. It knows nothing of interpolation."""
