"""What the paper compares its receivers with. docs/experiments.md defines each."""
