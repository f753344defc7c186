"""The double-RIS system: arrays, geometry, channels, modulation, scenarios and frames."""
