"""Many solves at once, driven from the host."""
