"""The cascade of solves, and its rungs that are not interior-point methods."""
