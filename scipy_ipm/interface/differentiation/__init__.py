"""Derivatives of the user's functions: supplied, differenced, or from detected sparsity."""
