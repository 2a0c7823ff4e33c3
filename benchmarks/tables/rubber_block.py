"""Squeeze a neo-Hookean block by 30% between two plates that grip it, and compare the forces.

CR elements must get there in the load steps that Lagrange elements of the same degree need on the
same mesh. The reference is Taylor-Hood elements on a mesh twice as fine. By symmetry, the mesh
covers a quarter of a square, or an eighth of a cube.
"""

import argparse
import itertools
import math
import sys
from collections.abc import Iterator

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_cr as cr
from benchmarks.harness import print_table

COMM = MPI.COMM_WORLD
STEP_COUNTS = 3, 6, 12, 24
#: The cells along a side. The second number is for degree 2 at K/μ = 100, which is too stiff.
DIVISIONS = {2: (8, 16), 3: (3, 5)}


class Block:
    """The block for one element. The mixed form has a pressure of one degree less."""

    def __init__(
        self, dimension: int, divisions: int, degree: int, is_cr: bool, is_mixed: bool
    ) -> None:
        make = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
        msh = make(COMM, *[divisions] * dimension)
        cell, shape = msh.basix_cell(), (dimension,)
        element = basix.ufl.element("P", cell, degree, shape=shape)
        element = cr.element(degree, cell=cell, shape=shape) if is_cr else element
        # In the plane, degree 2 is not stable with a discontinuous pressure.
        is_broken = is_cr and (dimension, degree) != (2, 2)
        pressure = basix.ufl.element("DG" if is_broken else "P", cell, degree - 1)
        W = fem.functionspace(
            msh, basix.ufl.mixed_element([element, pressure]) if is_mixed else element
        )
        self.state, self.bulk, self.lift = fem.Function(W), *(fem.Constant(msh, 1.0) for _ in "ab")
        u, s = ufl.split(self.state) if is_mixed else (self.state, None)
        F, dx = ufl.variable(ufl.Identity(dimension) + ufl.grad(u)), ufl.dx(degree=2 * degree + 2)
        growth = ufl.ln(ufl.det(F))
        energy = ufl.inner(F, F) / 2 - growth
        energy += s * growth - s**2 / (2 * self.bulk) if is_mixed else self.bulk * growth**2 / 2

        def held(axis: int, side: int, end: int, value: fem.Constant) -> fem.DirichletBC:
            V = (W.sub(0) if is_mixed else W).sub(axis)
            facets = mesh.locate_entities_boundary(
                msh, dimension - 1, lambda x: np.isclose(x[side], end)
            )
            if is_cr:
                return cr.dirichletbc(value, V, facets=facets)
            return fem.dirichletbc(value, fem.locate_dofs_topological(V, dimension - 1, facets), V)

        zero = fem.Constant(msh, 0.0)
        bcs = [held(axis, axis, 0, zero) for axis in range(dimension)]
        bcs += [held(axis, 0, 1, zero if axis else self.lift) for axis in range(dimension)]
        residual = ufl.derivative(energy * dx, self.state)
        self._problem = cr.NonlinearProblem(residual, self.state, bcs=bcs)
        self._force = fem.form(-ufl.diff(energy, F)[0, 0] * dx)

    def force(self, bulk: float, steps: int) -> float:
        """Return the force at 30% after some equal load steps, or NaN if one fails."""
        self.state.x.array[:], self.bulk.value = 0, bulk
        try:
            for self.lift.value in np.linspace(0, -0.3, steps + 1)[1:]:
                self._problem.solve()
        except cr.SolverError:
            return math.nan
        return COMM.allreduce(fem.assemble_scalar(self._force))

    def fewest_steps(self, bulk: float) -> tuple[int, float]:
        """Return the first of `STEP_COUNTS` that succeeds, or else the last, and its force."""
        for steps in STEP_COUNTS:
            if not math.isnan(force := self.force(bulk, steps)):
                break
        return steps, force


def main() -> None:
    """Print the table. Fail if a force of ours is off by more than 3%."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", type=int, nargs="+", default=[2, 3])
    errors = []

    def rows() -> Iterator[list[object]]:
        dimensions = parser.parse_args().dimensions
        for dimension, bulk, degree in itertools.product(dimensions, (5, 100, 1000), (2, 3)):
            divisions = DIVISIONS[dimension][(bulk, degree) == (100, 2)]
            reference = Block(dimension, 2 * divisions, 2, False, True).fewest_steps(bulk)[1]
            theirs, ours = (
                Block(dimension, divisions, degree, is_cr, bulk > 100) for is_cr in (False, True)
            )
            steps, force = theirs.fewest_steps(bulk)
            errors.append(ours.force(bulk, steps) / reference - 1)
            shares = f"{errors[-1]:+.1%}", f"{force / reference - 1:+.1%}"
            yield [dimension, bulk, degree, divisions, steps, f"{reference:.3f}", *shares]

    header = ["dimension", "K/μ", "p", "cells across", "load steps", "force", "ours", "Lagrange"]
    print_table(header, rows())
    sys.exit(not np.abs(errors).max() <= 0.03)
