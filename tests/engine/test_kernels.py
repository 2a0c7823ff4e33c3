"""Calls to C are checked, and so are the sizes of numbers."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from helpers import COMM, poisson_form, square

import dolfinx_cr as cr
from dolfinx_cr.engine import kernels, petsc
from dolfinx_cr.engine.condense.facet_vectors import FacetVectors
from dolfinx_cr.mesh.topology import facets_of

pytestmark = pytest.mark.core

NARROW = np.dtype(PETSc.IntType) == np.int32


def test_calls_must_match_the_header():
    library, starts = kernels.load(COMM), np.array([0, 2], dtype=np.int32)
    fields = {"count": 1, "starts": starts, "columns": starts, "values": np.array([1.0, -2.0])}
    matrix, limits = kernels.Struct("Sparse", **fields), np.zeros(1)
    library.strength_limits(matrix, limits)
    assert limits == -0.5
    with pytest.raises(TypeError, match=r"Sparse.starts is declared as int32_t \*.*int64"):
        kernels.Struct("Sparse", **fields | {"starts": starts.astype(np.int64)})
    with pytest.raises(TypeError, match="has the fields"):
        kernels.Struct("Sparse", count=1)
    with pytest.raises(TypeError, match=r"double \*.*float32"):
        library.strength_limits(matrix, limits.astype(np.float32))
    with pytest.raises(ValueError, match="gaps"):
        library.strength_limits(matrix, np.zeros(4)[::2])
    with pytest.raises(TypeError, match="Sparse"):
        library.invert_blocks(matrix, limits, limits)


def test_numbers_past_two_to_the_31():
    edges = facets_of(square(3))
    with pytest.raises(OverflowError, match="64-bit-indices" if NARROW else "more ranks"):
        FacetVectors(edges, np.full(edges.count, 2**29))
    if NARROW:
        with pytest.raises(OverflowError, match="64-bit-indices"):
            petsc.from_entries(COMM, (1, 2**31), *np.zeros((3, 0), dtype=int))


def test_global_positions_keep_64_bits(monkeypatch):
    monkeypatch.setattr(petsc, "require_indices", lambda count: None)
    edges = facets_of(square(3))
    size = (2**31 - 1) // max(COMM.allgather(edges.count))
    monkeypatch.setattr(
        "dolfinx_cr.engine.condense.facet_vectors.ranges", lambda first, sizes: first
    )
    vectors = FacetVectors(edges, np.full(edges.count, size, dtype=np.int32))
    assert vectors.offset == size * edges.index_map.local_range[0]
    assert list(vectors.ghosts) == [size * int(ghost) for ghost in edges.index_map.ghosts]


def test_single_precision_petsc_gets_the_full_matrix(monkeypatch):
    monkeypatch.setattr(petsc, "is_double_precision", lambda: False)
    V = cr.functionspace(square(3), 2)
    exact = ufl.SpatialCoordinate(V.mesh)[0] ** 2
    bcs = [cr.dirichletbc(exact, V)]
    system = ufl.system(poisson_form(V, -2.0, bcs))
    for problem in (cr.PoissonProblem(V, -2, bcs=bcs), cr.LinearProblem(*system, bcs=bcs)):
        assert cr.errornorm(exact, problem.solve()) < 1e-11
        assert "double precision" in problem.strategy.reason
