"""Inverses of an operator. They compose, and report only whether their KSP has converged."""
