"""Acquire: a posterior over each link's direction."""
