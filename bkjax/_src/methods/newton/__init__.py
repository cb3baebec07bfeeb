"""The Gauss-Newton methods, and what they share: the linear model, its steps and their region."""
