"""The problem, and its reformulations as wrappers."""
