"""Stage 2: decode the SCMA users and locate them."""
