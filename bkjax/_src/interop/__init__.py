"""Stand-ins for pandas and SciPy objects inside a traced F, and data that stay on disk."""
