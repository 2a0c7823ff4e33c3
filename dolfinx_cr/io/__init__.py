"""Mesh files in, and fields out."""
