"""Decoders of SCMA codewords."""
