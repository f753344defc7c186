"""The stages of the paper's Algorithm 3, as it states them."""
