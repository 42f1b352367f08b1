"""Measures points of the original problem, and gives the verdict."""
