"""The barrier iteration."""
