"""`Interpolator`, and the functions of one variable."""
