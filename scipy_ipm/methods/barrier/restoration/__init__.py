"""Step A-9: the way back towards feasibility."""
