"""Monte Carlo and statistics."""
