"""Shape functions and Basix elements. Nothing here knows a mesh."""
