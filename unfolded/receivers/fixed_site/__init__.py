"""Stage 1: learn the RIS-to-BS channels while decoding the fixed site."""
