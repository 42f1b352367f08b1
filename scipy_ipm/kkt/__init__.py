"""The Newton system: its formulations, inertia correction and refinement."""
