"""A quick part of the sweep in `benchmarks/`: our errors against those of Lagrange elements."""

import pytest
from helpers import IS_COMPLEX

from benchmarks.cases.sweep import Case, errors, limit

CASES = [
    Case("diffusion", 2, 1, 1000, is_turned=True),
    Case("diffusion", 2, 1, 3, seed=1),
    Case("diffusion", 2, 3, 10, is_graded=True),
    Case("diffusion", 2, 3, 1, 1e9, seed=2),
    Case("diffusion", 2, 3, 100, 100, is_turned=True, is_curved=True, seed=3),
    Case("diffusion", 3, 2, 1000, is_turned=True),
    Case("diffusion", 3, 2, 30, is_needle=True, seed=1),
    Case("diffusion", 3, 2, 1, 1e4, seed=2),
    Case("advection", 2, 2, 1, 1e3),
    Case("advection", 2, 3, 1, 1e6, is_turned=True, seed=1),
    Case("advection", 2, 3, 100, 1e3, is_graded=True, seed=2),
    Case("advection", 3, 2, 10, 30, seed=3),
    Case("elasticity", 2, 1, 30, 1.5, is_turned=True),
    Case("elasticity", 2, 3, 1000, 1.5, is_turned=True, seed=1),
    Case("elasticity", 3, 2, 100, 10, is_needle=True, seed=2),
    Case("large strain", 2, 2, 1, 0.05),
    Case("large strain", 2, 3, 30, 0.05, is_turned=True, seed=1),
    Case("Stokes", 2, 3, 100, 0, is_turned=True),
    Case("Stokes", 2, 2, 1000, 0, seed=4),
    Case("Stokes", 3, 2, 30, 0, seed=1),
    Case("Brinkman", 2, 3, 1, 1e12, seed=2),
    Case("Brinkman", 2, 4, 10, 1e6, is_graded=True, seed=3),
    Case("eigenvalues", 2, 3, 100, 1e4, is_turned=True),
    Case("eigenvalues", 3, 2, 30, seed=1),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case[:5])))
def test_error_is_near_that_of_lagrange_elements(case):
    if case.kind == "large strain" and IS_COMPLEX:
        pytest.skip("needs the real build of DOLFINx")
    theirs, ours = errors(case)
    assert theirs < 0.05
    assert ours <= limit(case) * theirs
