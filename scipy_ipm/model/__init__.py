"""The local model: the Lagrangian's curvature along the active limits, measured at one point."""
