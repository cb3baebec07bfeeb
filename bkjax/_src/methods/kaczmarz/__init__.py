"""The paper's method: the iteration, and its rules for selection, weights, steps and momentum."""
