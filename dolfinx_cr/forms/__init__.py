"""The edge terms of CR elements in UFL, with their penalty and coefficients."""
