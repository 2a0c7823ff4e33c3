"""The Stokes system on affine cells, with the interior velocities eliminated."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.elements import shapes
from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condensation import CondensedOperator
from dolfinx_cr.engine.edge_vectors import add_ghosts
from dolfinx_cr.engine.kernels.memory import interleaved
from dolfinx_cr.engine.numbering import Numbering
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.reference_loads import ReferenceLoads
from dolfinx_cr.engine.reference_matrices import ReferenceMatrices
from dolfinx_cr.engine.solver import INDEFINITE_ADVICE, SolverError
from dolfinx_cr.engine.two_level import TwoLevel
from dolfinx_cr.flow.systems import Flow, System
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.problems.poisson_by_reference import condensed

#: What the edge velocities add to the Schur complement, roughly, in units of the mass matrix.
EDGE_SHARE = 0.3


def _reference_coupling(operator: CondensedOperator, coupling: str) -> np.ndarray:
    """Return b(v, q) by reference direction, (directions, pressures, functions and jumps)."""
    (group,), layout = operator.groups, operator.layout
    points, weights = shapes.cell_rule(2 * layout.degree)
    tests = shapes.orthonormal(layout.degree - 1, points) * weights
    matrices = np.zeros((2, len(tests), group.size))
    matrices[:, :, : group.reference.functions] = -tests @ group.reference.tabulate(points, 1)[1:]
    if coupling == "consistent" and group.size > group.reference.functions:
        parameters, moments = shapes.edge_rule(layout.degree)
        legendre = moments[layout.bubble_degree] / (2 * layout.bubble_degree + 1)
        for k, points in enumerate(shapes.edge_points(parameters)):
            traces = shapes.orthonormal(layout.degree - 1, points) @ legendre
            matrices[:, :, k - 3] = np.outer(shapes.EDGE_NORMALS[k], traces)
    return matrices


class _Component:
    """One velocity component: its viscous operator and its share of the coupling."""

    def __init__(
        self,
        matrices: ReferenceMatrices,
        operator: CondensedOperator,
        two_level: TwoLevel,
        index: int,
        coupling: str,
        scales: np.ndarray,
    ) -> None:
        self.matrices, self.operator, self.two_level = matrices, operator, two_level
        (group,), layout = operator.groups, operator.layout
        mesh, cells = layout.space.mesh, group.cells
        maps = geometry.adjugates(mesh, shapes.VERTICES[:1], cells)[:, 0, :, index]
        self._directions = maps * geometry.orientations(mesh, cells)[:, None] * scales
        self._reference = _reference_coupling(operator, coupling)
        self._jumps = slice(group.reference.functions, None)
        shares = matrices.shares[layout.edges.of_cell[cells]]
        self._shares = shares[:, : group.size - group.reference.functions]
        self.input, self.input_array = operator.vectors.create()
        self.output, self.output_array = operator.vectors.create()
        self.product, _ = operator.vectors.create()

        # Condense the load of each pressure function. With the interior block L D Lᵀ and the
        # interior columns Bᵢ of the coupling, that leaves L⁻¹ Bᵢᵀ and the coupling to the edges.
        units = np.eye(self._reference.shape[1])
        loads = np.array([self.gradient(np.tile(unit, (len(cells), 1))) for unit in units])
        for load in loads:
            operator.condense([load], None, self.output)
        inside, rim = np.split(loads.swapaxes(0, 1), [group.reference.interior], axis=2)
        self.interior_share = (inside * operator.reciprocal_pivots(0)[:, None]) @ inside.swapaxes(
            1, 2
        )
        arguments = operator.connectivity, len(units), layout.degree, interleaved(rim)
        self._couple = operator.kernels.bind("couple_cells", *arguments)

    def couple(self, pressures: np.ndarray, divergence: np.ndarray | None) -> np.ndarray:
        """Return the condensed gradient, and add to `divergence` that of `input`, if asked."""
        velocity = None if divergence is None else self.input_array
        self.output_array[:] = 0
        self._couple(velocity, divergence, pressures, self.output_array)
        self.output_array[self.operator.fixed_entries] = 0
        add_ghosts(self.output)
        return self.output.array_r

    def gradient(self, pressures: np.ndarray) -> np.ndarray:
        """Return the cell loads b(v, s)."""
        scaled = self._directions[:, :, None] * pressures[:, None]
        matrix = self._reference.reshape(-1, self._reference.shape[2])
        loads = scaled.reshape(-1, len(matrix)) @ matrix
        loads[:, self._jumps] *= self._shares
        return loads

    def divergence(self, cells: np.ndarray) -> np.ndarray:
        """Return b(u, q) from the coefficients and jumps of the cells, which it overwrites."""
        cells[:, self._jumps] *= self._shares
        first, second = (cells @ matrix.T for matrix in self._reference)
        first *= self._directions[:, :1]
        second *= self._directions[:, 1:]
        return np.add(first, second, out=first)


class CondensedSystem(System):
    """The system over the edge velocities and all pressures."""

    def __init__(
        self,
        flow: Flow,
        viscosity: np.ndarray,
        eta: float | None,
        prefix: str,
        options: Options,
    ) -> None:
        self.flow, problem = flow, flow.momentum
        fixed, comm = problem.parts.fixed, problem.mesh.comm
        self.viscosity, self._components = viscosity[:, None], []
        functions = flow.pressure.dofmap.list.shape[1]
        self.integrals = np.zeros((len(viscosity), functions))
        vectors = geometry.edge_vectors(problem.mesh, slice(len(viscosity)))
        self.integrals[:, 0] = np.sqrt(2) * geometry.areas(vectors)
        for index in range(2):
            if index == 0 or parallel.anywhere(comm, (fixed[0] != fixed[1]).any()):
                reaction = np.zeros_like(viscosity)
                matrices = ReferenceMatrices(problem.layout, fixed[index], viscosity, reaction, eta)
                operator = condensed(matrices)
                if not operator.matrix.prepare():
                    raise SolverError(INDEFINITE_ADVICE)
                two_level = TwoLevel(operator, f"{prefix}velocity_", options)
            self._components.append(
                _Component(matrices, operator, two_level, index, flow.coupling, self.scales)
            )
        self._numbering = Numbering(problem.layout, operator.groups)
        self._multiply = operator.kernels.multiply_cells
        self.velocities = 2 * operator.vectors.owned
        interior = np.add(*(part.interior_share for part in self._components))
        self._interior = interleaved(-interior)
        # The interior velocities give their part of the Schur complement exactly.
        schur = interior + EDGE_SHARE * self.viscosity[:, None] * np.eye(functions)
        self._schur_inverse = interleaved(np.linalg.inv(schur))
        size = (self.velocities + self.integrals.size, PETSc.DECIDE)
        self.matrix = PETSc.Mat().createPython((size, size), petsc.WeakContext(self), comm).setUp()

    def _parts(self, *vectors: np.ndarray) -> zip:
        """Pair each component with its part of some vectors."""
        halves = (np.split(vector[: self.velocities], 2) for vector in vectors)
        return zip(self._components, *halves, strict=True)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x, as a PETSc Python matrix."""
        given, wanted = x.array_r, y.array
        pressures, continuity = self.pressures(given), self.pressures(wanted)
        self._multiply(*pressures.shape, self._interior, pressures, continuity)
        for part, velocity, momentum in self._parts(given, wanted):
            part.input.array = velocity
            part.operator.matrix.mult(matrix, part.input, part.product)
            part.input.ghostUpdate()
            np.add(part.product.array_r, part.couple(pressures, continuity), out=momentum)

    def load(self, rhs: np.ndarray, forces: np.ndarray | None) -> None:
        """Fill the right-hand side."""
        problem, continuity = self.flow.momentum, self.pressures(rhs)
        continuity[:] = 0
        self._loads = []
        for index, (part, momentum) in enumerate(self._parts(rhs)):
            loads = ReferenceLoads(part.matrices, part.operator, index)
            reference = part.operator.groups[0].reference
            if forces is None:
                loads.add_source(problem.source)
            else:
                loads.arrays[0][:, : reference.functions] = forces[:, reference.order, index]
            loads.add_dirichlet(problem.parts)
            self._loads.append(loads)
            cells = loads.arrays[0].copy()
            part.operator.condense([cells], loads.known, part.output)
            momentum[:] = part.output.array_r
            part.operator.recover([cells], loads.known)
            jumps = cells[:, reference.functions :]
            jumps += loads.offsets[:, : jumps.shape[1]]
            continuity -= part.divergence(cells)

    def store_velocity(self, solution: np.ndarray, uh: fem.Function) -> None:
        """Recover the interior unknowns, and write the velocity to a function."""
        for index, (part, velocity) in enumerate(self._parts(solution)):
            loads = self._loads[index]
            cells = [loads.arrays[0] - part.gradient(self.pressures(solution))]
            part.operator.condense(cells, None, part.output)
            part.input.array = velocity
            part.input.ghostUpdate()
            values = part.input_array + loads.known
            part.operator.recover(cells, values)
            self._numbering.store(cells, values, uh.x.array[index::2, None])
        uh.x.scatter_forward()

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        """Apply the block-triangular preconditioner."""
        given, wanted = rhs.array_r, result.array
        negative, pressures = -self.pressures(given), self.pressures(wanted)
        self._multiply(*pressures.shape, self._schur_inverse, negative, pressures)
        for part, momentum, velocity in self._parts(given, wanted):
            np.subtract(momentum, part.couple(pressures, None), out=part.input.array)
            part.two_level.apply(None, part.input, part.output)
            velocity[:] = part.output.array_r
