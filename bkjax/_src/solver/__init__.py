"""`solve`: the one loop, and what surrounds it."""
