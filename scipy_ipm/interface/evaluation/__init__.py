"""Calls the user's functions: in order, within the limits, and through the workers."""
