"""The sources of cell matrices: integrals on the reference cell, or a form's compiled kernels."""
