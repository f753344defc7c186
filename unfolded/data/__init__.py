"""Simulated streams and file readers."""
