"""Meshes, and problems with known solutions."""
