"""Sequential quadratic programming, the first method for small dense problems."""
