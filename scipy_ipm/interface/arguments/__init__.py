"""Reads SciPy's arguments: bounds, constraints and options."""
