"""Errors, files, text, tensors, processes, and the storing of modules. It knows no signal processing."""
