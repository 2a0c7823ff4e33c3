"""Choosing a solver for a system, running it, and checking its result."""
