"""Fits what is wrong with a site from frames of its users, and corrects later frames for it."""
