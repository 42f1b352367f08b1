"""Switches a whole program to the solver, or checks the answers that SciPy's methods give it."""
