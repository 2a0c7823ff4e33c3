"""Choosing the solvers of an operator, and judging and improving what they return."""
