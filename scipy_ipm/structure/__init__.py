"""Finds sparsity, and linear and quadratic parts, in functions that declare none."""
