"""The edge matrix and its smoother across ranks, against dense linear algebra."""

import itertools

import numpy as np
import pytest
from helpers import COMM, make_mesh, random_degrees, real_only, square_arrays

import dolfinx_cr as cr
from dolfinx_cr.engine.cells.reference_matrices import ReferenceMatrices
from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.condense.facet_vectors import FacetVectors
from dolfinx_cr.engine.condense.interface import turns_of_ranks
from dolfinx_cr.spaces.layout import Layout


def facet_matrix(degree, stretch=1):
    points, cells = square_arrays(4)
    msh = make_mesh(points * [stretch, 1], cells)
    layout = Layout(cr.functionspace(msh, degree or random_degrees(msh, 1, 6)))
    ones = np.ones(layout.facets.owned_cells)
    walls, vectors = layout.facets.on_boundary, FacetVectors(layout.facets, layout.degrees.facets)
    source = ReferenceMatrices(layout, walls, ones, 0 * ones, None)
    return CondensedOperator(source, vectors, walls.repeat(vectors.sizes)).matrix


def dense(apply, template):
    """Return on every rank the matrix of a function that sets its second argument."""
    x, y = template.createVecs()
    columns = []
    for index in range(x.size):
        x.array[:] = np.arange(*x.owner_range) == index
        y.set(np.nan)
        apply(x, y)
        columns.append(y.array_r.copy())
    return np.vstack(COMM.allgather(np.transpose(columns)))


@real_only
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 9, None])
def test_products_and_copies_equal_the_matrix_as_assembled(degree):
    matrix = facet_matrix(degree)
    before = matrix.assembled()
    expected = dense(before.mult, before)
    assert matrix.prepare()
    for multiply in (lambda x, y: matrix.mult(None, x, y), matrix.assembled().mult):
        assert np.abs(dense(multiply, before) - expected).max() < 1e-13 * expected.max()


@real_only
@pytest.mark.parametrize("stretch", [1, 30])
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 9, None])
def test_sweeps_are_exactly_gauss_seidel(degree, stretch):
    matrix = facet_matrix(degree, stretch)
    copy = matrix.assembled()
    A, work = dense(copy.mult, copy), copy.createVecLeft()
    assert matrix.prepare()

    def both_sweeps(rhs, x):
        matrix.smooth_before(rhs, x, work)
        matrix.smooth_after(rhs, x, work)

    forward = dense(lambda rhs, x: matrix.smooth_before(rhs, x, work), copy)
    residual = dense(lambda rhs, r: matrix.smooth_before(rhs, work, r), copy)
    assert np.abs(residual - (np.eye(len(A)) - A @ forward)).max() < 1e-10

    # For any order of the edges, a sweep inverts D + L, where A = L + D + Lᵀ.
    sizes = np.concatenate(COMM.allgather(matrix.vectors.sizes[: matrix.vectors.owned_facets]))
    edges = np.arange(len(sizes)).repeat(sizes)
    D, M = A * (edges[:, None] == edges), np.linalg.inv(forward)
    assert np.abs(M + M.T - A - D).max() < 1e-10 * A.max()
    symmetric = forward.T @ D @ forward
    assert np.abs(dense(both_sweeps, copy) - symmetric).max() < 1e-10 * symmetric.max()


@pytest.mark.parametrize("count", [0, 1, 2, 3])
def test_coupled_ranks_take_different_turns(count):
    pairs = list(itertools.permutations(range(COMM.size), 2))[::-1][: 2 * count]
    listed = np.array(pairs[COMM.rank :: COMM.size], dtype=np.int32).reshape(-1, 2)
    turns = turns_of_ranks(COMM, *listed.T)
    assert all(turns[first] != turns[second] for first, second in pairs)
    assert len(set(turns)) <= 1 + len(pairs)
    assert COMM.allgather(list(turns)) == [list(turns)] * COMM.size
