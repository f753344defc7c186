"""Locate: from the lines of sight to positions, their covariance and their flags."""
