"""Choosing meshes and degrees, in advance or from an error estimate."""
