"""Whether a point is a root or a fit, and which of two fits is better."""
