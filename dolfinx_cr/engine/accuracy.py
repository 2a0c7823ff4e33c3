"""How near a matrix is to the operator that it stands for.

An accuracy is the least relative error to expect from one solve with that matrix. Unless it is
`EXACT`, each solution has to be corrected by the residual of the operator itself.
"""

#: The matrix is that of the operator, up to round-off.
EXACT = 0.0
#: A large penalty stands for a constraint. This is also the tolerance of a solve for a correction.
CLOSE = 1e-5
#: Some terms are left out, as those on the jumps of the enriched element are.
NEAR = 0.1
#: The matrix is that of a simpler problem, and its corrections may overshoot by far.
ROUGH = 1.0
