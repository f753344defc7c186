"""What the paper compares its receivers with. docs/results/paper.md defines each."""
