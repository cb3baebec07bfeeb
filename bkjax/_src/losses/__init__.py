"""What makes a job a fit: how much each equation's residual costs."""
