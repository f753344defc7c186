"""Track: direct paths to the BS, frequency offsets and a DC offset."""
