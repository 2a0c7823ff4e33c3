"""Facets, geometry and tags of a mesh, and agreement across ranks."""
