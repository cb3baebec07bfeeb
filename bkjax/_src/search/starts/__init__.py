"""Where `Multistart` gets its starts."""
