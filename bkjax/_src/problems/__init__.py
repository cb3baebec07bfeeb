"""Equations: a residual and its derivatives."""
