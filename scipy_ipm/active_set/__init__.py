"""Steps that hold the active limits exactly."""
