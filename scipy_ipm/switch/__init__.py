"""Switches a whole program to the solver, or checks the answers of its own."""
