"""Adapting a mesh to one number that a user wants from any problem."""
