"""The convex functions φ that say which solution is wanted."""
