"""The interior-point method as one stage."""
