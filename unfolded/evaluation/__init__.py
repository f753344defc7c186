"""Monte Carlo, metrics, bounds and reports."""
