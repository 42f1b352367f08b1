"""What CI runs: users' cases, SciPy's own tests, and generated problems."""
