"""Iterative solvers that are also unfoldable networks. Nothing here knows of RISs."""
