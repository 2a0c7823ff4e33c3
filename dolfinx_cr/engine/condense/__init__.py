"""Eliminating the unknowns inside the cells, and the matrix that remains on the facets."""
