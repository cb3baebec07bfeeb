"""Methods that call others: the default, and the search from many starts."""
