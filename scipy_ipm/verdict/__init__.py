"""The verdict: whether a point is a minimum, or the problem infeasible or unbounded."""
