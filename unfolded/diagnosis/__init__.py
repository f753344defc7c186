"""Finds what is wrong with a capture."""
