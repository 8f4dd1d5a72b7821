"""What every curve has, whatever its method: derivatives, extrapolation and an inverse."""
