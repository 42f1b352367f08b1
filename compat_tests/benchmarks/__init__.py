"""The measurements behind docs/benchmarks.md and docs/algorithm.md."""
