"""Iterations, as `init` and `advance` on a state."""
