"""Training and checkpoints. Lightning loads only when `unfolded.train` is first used."""
