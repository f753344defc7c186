"""What is sent: symbols, codewords and subcarriers, and what an RIS element does with a phase."""
