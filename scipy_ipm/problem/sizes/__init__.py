"""The size of each variable: the distance over which it matters to the functions."""
