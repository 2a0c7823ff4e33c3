"""The iterative solver of a flow: GMRES on the facet velocities and all pressures.

Without the interior velocities the system is [[A, Bᵀ], [B, -C]]. The preconditioner is block
triangular. For A it has the engine's two-level method, and for the Schur complement a symmetric
Gauss-Seidel sweep on C + B diag(A)⁻¹ Bᵀ, which knows the weak pressures at the vertices.

With drag or inertia, A comes from `oseen.py`, and `smooth_pressures.py` adds to the sweep. The
system is then only near the true one, so it is solved roughly.
"""

from collections.abc import Callable, Iterator

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.condensation import (
    CellMatrices,
    CondensedOperator,
    new_loads,
)
from dolfinx_cr.engine.condense.facet_vectors import FacetVectors, add_ghosts
from dolfinx_cr.engine.condense.numbering import Numbering
from dolfinx_cr.engine.kernels import Struct
from dolfinx_cr.engine.kernels.memory import batched, fill
from dolfinx_cr.engine.options import Options, merged
from dolfinx_cr.engine.solve.two_level import TwoLevel
from dolfinx_cr.engine.solver import INDEFINITE_ADVICE, Solver, SolverError, StallTest
from dolfinx_cr.flow.corrections import Linearization
from dolfinx_cr.flow.equations import Equations, Residual
from dolfinx_cr.flow.local import slices
from dolfinx_cr.flow.oseen import eddy_viscosity
from dolfinx_cr.flow.smooth_pressures import SmoothPressures, is_long_duct
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.layout import Layout

#: What smooth velocities add to the Schur complement of a cell's mean pressure and of its other
#: pressures, in units of ν. The second also keeps a pressure that is not determined in bounds.
_SHARES = 1.0, 1e-2
#: The sweep finds too small a pressure, so it is multiplied by this. Both constants were chosen
#: by the iterations at degrees 1 to 6, on unstructured meshes of 50 to 3,200 cells.
_OVERRELAXATION = 2
GMRES = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": 40,
    "ksp_rtol": 1e-12,
    "ksp_atol": 0,
    "ksp_max_it": 2000,
}
#: The relative tolerance of the solves for a correction, and of those with a system that is near.
_CORRECTION_TOLERANCE, _NEAR_TOLERANCE = 1e-4, 0.1
#: The most steps of the latter.
_NEAR_STEPS = 200
#: A drag σ counts in the size of A as the viscosity σ h² over this does.
_REACH = 10


class _Block:
    """One or all components of the velocity, with their operator.

    Attributes:
        columns: The components that it holds.
        scales: The reciprocal diagonal of the facet matrix with ghosts, and zero where it is fixed.
    """

    def __init__(
        self,
        layout: Layout,
        operator: CondensedOperator,
        two_level: TwoLevel,
        columns: slice,
        arrays: np.ndarray,
    ) -> None:
        """Take the memory for two facet vectors."""
        self.operator, self.two_level, self.columns = operator, two_level, columns
        self._numbering, self._components = Numbering(layout, operator.groups), layout.size
        self.input, self.input_array = operator.vectors.create(arrays[0])
        self.output, self.output_array = operator.vectors.create(arrays[1])
        self.product, _ = operator.vectors.create()
        self.scales = operator.vectors.with_ghosts(1 / operator.matrix.diagonal()) * ~operator.fixed

    def gradient(self) -> np.ndarray:
        """Return the owned part of `output`, to which the cells have added."""
        self.output_array[self.operator.fixed_entries] = 0
        add_ghosts(self.output)
        return self.output.array_r

    def eliminate(
        self, load: np.ndarray, facets: np.ndarray | float, velocity: np.ndarray
    ) -> np.ndarray:
        """Fill in the velocity with some values on the facets, and return the condensed load."""
        operator, cells = self.operator, new_loads(self.operator.groups)
        on_facets = self._numbering.split(
            load.reshape(-1, self._components)[:, self.columns], cells
        )
        operator.condense(cells, None, self.output)
        self.input.array[:] = facets
        self.input.ghostUpdate()
        operator.recover(cells, self.input_array)
        self._numbering.store(
            cells, self.input_array, velocity.reshape(-1, self._components)[:, self.columns]
        )
        return self.output.array_r + np.where(operator.fixed[: len(on_facets)], 0, on_facets)


class StokesGMRES:
    """Solves with the Stokes operator, by GMRES with a block-triangular preconditioner.

    Attributes:
        ksp: The KSP.
    """

    is_condensed = True

    def __init__(
        self,
        equations: Equations,
        prefix: str,
        options: Options,
        at: Linearization,
        near_sources: Callable[[], list[CellMatrices]],
        may_give_up: bool,
    ) -> None:
        """Condense, or raise `NotCondensable`. `near_sources` gives A, unless that is viscous."""
        self._equations, self._options = equations, options
        self._is_rough = bool(
            equations.has_drag or at.frequency or at.convection or at.viscosity_factor != 1
        )
        self.is_near = self._is_rough or equations.is_rounded
        self.accuracy = 1.0 if self.is_near else 1e-13
        self._blocks: list[_Block] = []
        sizes = equations.sizes
        resistance = (at.frequency + equations.mean_drag) * sizes**2 / _REACH
        resistance += at.viscosity_factor * equations.viscosity + eddy_viscosity(equations, at)
        # With these factors on the pressure functions all unknowns are velocities, and the Schur
        # complement is about as large as the entries of A.
        self._scales = resistance / sizes
        self._stiffness = resistance * equations.volumes / sizes**2
        sources = near_sources() if self._is_rough else equations.viscous.sources()
        self._create_blocks(sources, f"{prefix}velocity_")
        self._smooth = None
        if self._is_rough or is_long_duct(equations):
            self._smooth = SmoothPressures(
                equations, at, f"{prefix}pressure_", self._inner_options("pressure_")
            )
        self._velocities = sum(block.operator.vectors.owned for block in self._blocks)
        self._couple_blocks()

        size, context = (self._velocities + equations.integrals.size, None), petsc.WeakContext(self)
        matrix = PETSc.Mat().createPython((size, size), context, equations.comm).setUp()
        defaults = GMRES | ({"ksp_max_it": _NEAR_STEPS} if self._is_rough else {})
        self.ksp = Solver().configure(matrix, prefix, merged(defaults, options))
        self.ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        self.ksp.getPC().setPythonContext(context)
        self._solution, self._rhs = matrix.createVecs()
        if may_give_up and not self._is_rough:
            self.ksp.addConvergenceTest(StallTest(self._rhs.getSize(), equations.layout.size))

    def _inner_options(self, prefix: str) -> Options:
        return {k.removeprefix(prefix): v for k, v in self._options.items() if k.startswith(prefix)}

    def _create_blocks(self, sources: list[CellMatrices], prefix: str) -> None:
        layout, comm = self._equations.layout, self._equations.comm
        width = layout.size // len(sources)
        vectors = FacetVectors(layout.facets, layout.facet_size(layout.degrees.facets) * width)
        self._arrays = np.zeros((2, len(sources), vectors.start[-1]))
        held = self._equations.unknowns.held.reshape(-1, layout.size)
        for index, source in enumerate(sources):
            columns = slice(index, index + width)
            is_new = index == 0 or source is not sources[index - 1]
            if is_new or parallel.anywhere(comm, (held[:, index] != held[:, index - 1]).any()):
                fixed = Numbering(layout, source.groups).fixed(held[:, columns])
                operator = CondensedOperator(source, vectors, vectors.with_ghosts(fixed) != 0)
                if not operator.matrix.prepare():
                    raise SolverError(INDEFINITE_ADVICE)
                two_level = TwoLevel(operator, prefix, self._inner_options("velocity_"))
            self._blocks.append(
                _Block(layout, operator, two_level, columns, self._arrays[:, index])
            )

    def _condensed_coupling(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield slices of the cells with their columns of B, the entries of those, and C.

        With the interior block L D Lᵀ and the interior columns Bᵢ of b, C is Bᵢ (L D Lᵀ)⁻¹ Bᵢᵀ.
        """
        equations, blocks, group = self._equations, self._blocks, self._blocks[0].operator.groups[0]
        cells, rows = equations.integrals.shape
        chunks = list(slices(cells, len(blocks) * group.size * rows))
        loads = np.empty((len(blocks), rows, cells, group.size))
        for chunk in chunks:
            matrices = equations.coupling(chunk) * self._scales[chunk, None]
            if (order := equations.reconstruction.local.engine_order(chunk)) is not None:
                matrices = np.take_along_axis(matrices, order[:, None], axis=2)
            for index, target in enumerate(loads):
                own = matrices[:, :, index :: len(blocks)]
                target[:, chunk] = own[:, :, : group.size].swapaxes(0, 1)
        for block, part in zip(blocks, loads, strict=True):
            for load in part:
                block.operator.condense([load], None, block.output)
        pivots = np.array([block.operator.reciprocal_pivots(0) for block in blocks])
        for chunk in chunks:
            inside, kept_parts = np.split(
                loads[:, :, chunk].transpose(0, 2, 3, 1), [pivots.shape[2]], axis=2
            )
            corner = ((inside * pivots[:, chunk, :, None]).swapaxes(2, 3) @ inside).sum(axis=0)
            kept_parts, entries = zip(
                *(blocks[0].operator.on_entries(kept, chunk) for kept in kept_parts), strict=True
            )
            entries = [part + index * self._arrays.shape[2] for index, part in enumerate(entries)]
            yield chunk, np.concatenate(kept_parts, axis=1), np.hstack(entries), corner

    def _couple_blocks(self) -> None:
        equations, operator = self._equations, self._blocks[0].operator
        cells, rows = equations.integrals.shape
        layout = equations.layout
        columns = layout.facets.per_cell * layout.facet_size(layout.degree) + 6 * operator.has_jumps
        columns *= layout.size
        kept, entries = batched(cells, columns, rows), batched(cells, columns, dtype=np.int32)
        corner, inverse = batched(cells, rows, rows), batched(cells, rows, rows, dtype=np.float32)
        scales = np.concatenate([block.scales for block in self._blocks])
        shares = np.diag(np.repeat(_SHARES, [1, rows - 1]))
        for chunk, *arrays in self._condensed_coupling():
            own = (arrays[0] * scales[arrays[1], None]).swapaxes(1, 2) @ arrays[0]
            arrays.append(np.linalg.inv(arrays[2] + own + self._stiffness[chunk, None] * shares))
            for target, values in zip((kept, entries, corner, inverse), arrays, strict=True):
                fill(target, chunk, values)
        sizes = {"cells": cells, "rows": rows, "columns": columns}
        coupling = Struct("Coupling", entries=entries, kept=kept, corner=corner, **sizes)
        copies = {"kept": kept.astype(np.float32), "corner": corner.astype(np.float32)}
        smoother = Struct("Smoother", inverse=inverse, scales=scales, **copies)
        self._couple = operator.kernels.bind("couple_pressures", coupling)
        self._relax = operator.kernels.bind("relax_pressures", coupling, smoother)

    def _parts(self, *vectors: np.ndarray) -> zip:
        """Pair each block with its part of some vectors."""
        shape = len(self._blocks), self._velocities // len(self._blocks)
        return zip(
            self._blocks, *(v[: self._velocities].reshape(shape) for v in vectors), strict=True
        )

    def _pressures(self, vector: np.ndarray) -> np.ndarray:
        return vector[self._velocities :].reshape(self._equations.integrals.shape)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x, as a PETSc Python matrix."""
        given, wanted, (inputs, outputs) = x.array_r, y.array, self._arrays
        for block, velocity in self._parts(given):
            block.input.array = velocity
            block.input.ghostUpdate()
        outputs[:] = 0
        self._couple(inputs, self._pressures(given), outputs, self._pressures(wanted))
        for block, momentum in self._parts(wanted):
            block.operator.matrix.mult(matrix, block.input, block.product)
            np.add(block.product.array_r, block.gradient(), out=momentum)

    def apply(self, pc: PETSc.PC | None, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        """Solve roughly for the pressure and then the velocity, as a PETSc preconditioner."""
        given, wanted, outputs = rhs.array_r, result.array, self._arrays[1]
        outputs[:] = 0
        self._relax(_OVERRELAXATION * self._pressures(given), self._pressures(wanted), outputs)
        if self._smooth:
            smooth = self._smooth(-self._pressures(given) / self._scales) / self._scales
            self._pressures(wanted)[:] += smooth
            self._couple(self._arrays[0], smooth, outputs, np.empty_like(smooth))
        for block, momentum, velocity in self._parts(given, wanted):
            np.subtract(momentum, block.gradient(), out=block.input.array)
            block.two_level.apply(None, block.input, block.output)
            velocity[:] = block.output.array_r

    def _run(self, is_first: bool) -> None:
        """Iterate, but not below the residual that round-off leaves on a fine mesh."""
        rhs, solution, equations = self._rhs, self._solution, self._equations
        is_free = not {"ksp_rtol", "ksp_atol"} & self._options.keys()
        if is_free and self._is_rough:
            self.ksp.setTolerances(_NEAR_TOLERANCE)
        elif is_free:
            self.apply(None, rhs, solution)
            logarithms = np.log(self._stiffness)
            total, count = parallel.total(
                equations.comm, np.array([logarithms.sum(), logarithms.size])
            )
            floor = max(1e-13 * np.exp(total / count) * solution.norm(), 1e-150)
            self.ksp.setTolerances(
                GMRES["ksp_rtol"] if is_first and not self.is_near else _CORRECTION_TOLERANCE, floor
            )
        count = self.ksp.getIterationNumber()
        self.ksp.run(rhs, solution)
        if self._is_rough:
            self.ksp.setIterationNumber(count + self.ksp.getIterationNumber())
            # A solve that has stalled gives a small correction, which must not pass for
            # convergence.
            if (
                self.ksp.getConvergedReason() < 0
                and not self.ksp.getResidualNorm() < rhs.norm() / 2
            ):
                solution.set(np.nan)
            return
        self.ksp.require_success(rhs, solution)
        if not is_first:
            self.ksp.setIterationNumber(count)

    def solve(self, residual: Residual, is_first: bool = True) -> np.ndarray:
        """Return the correction of a state. Only a first one is accurate to round-off."""
        equations, reconstruction = self._equations, self._equations.reconstruction
        momentum, step = equations.momentum(residual), equations.join(0.0, 0.0)
        (velocity, pressure), rhs = equations.split(step), self._rhs.array
        for block, part in self._parts(rhs):
            part[:] = block.eliminate(momentum, 0.0, velocity)
        left = residual.continuity + equations.outflow(reconstruction(velocity))
        self._pressures(rhs)[:] = self._scales * left
        self._run(is_first)
        pressure[:] = self._scales * self._pressures(self._solution.array_r)
        load = equations.momentum(residual, pressure)
        for block, part in self._parts(self._solution.array_r):
            block.eliminate(load, part, velocity)
        return equations.centred(step)
