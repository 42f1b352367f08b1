"""Recognises linear and convex quadratic programs, and solves them by Mehrotra's method."""
