"""Estimates of the error."""
