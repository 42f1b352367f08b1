"""The interior-point iteration. Equation numbers are Wächter and Biegler's (2006)."""
