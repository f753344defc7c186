"""Speed and memory. `make bench` runs it all, and `python -m benchmarks NAME ...` a part."""
