"""What every layer shares: pytree classes, input checks, flat vectors and statuses."""
