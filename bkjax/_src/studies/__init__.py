"""Monte Carlo studies: many solves at once."""
