"""Problem libraries and their judges, which the regression tests and the benchmarks share."""
