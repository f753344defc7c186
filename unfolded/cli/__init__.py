"""The two commands: the only place that knows Hydra."""
