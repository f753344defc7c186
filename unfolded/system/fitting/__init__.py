"""Least squares on the forward model, which the bounds and the receivers share."""
