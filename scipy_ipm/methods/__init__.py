"""The methods. Each only takes steps; the monitor in `solve/` says when to stop."""
