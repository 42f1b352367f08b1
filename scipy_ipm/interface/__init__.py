"""SciPy's conventions: bounds, constraints, callbacks, options and results."""
