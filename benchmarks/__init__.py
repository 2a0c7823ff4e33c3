"""Timings and accuracy against other elements. Run `python -m benchmarks --help`."""
