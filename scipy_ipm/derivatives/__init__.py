"""Finite differences and quasi-Newton memory."""
