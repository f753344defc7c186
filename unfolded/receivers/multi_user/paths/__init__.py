"""Refine: the fit of each link's paths, their number, and which is the line of sight."""
