"""The discrete equations of a flow: their data, and their residual.

A state is one array with a rank's owned velocity unknowns, and then its pressures. Those are the
coefficients of the orthonormal polynomials of each owned cell, of which the first is a constant.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.changes import ChangeTracker
from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.engine.kernels.memory import slices
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import Loads
from dolfinx_cr.flow.closed_regions import ClosedRegions
from dolfinx_cr.flow.coupling import require_velocity
from dolfinx_cr.flow.mass import Mass, Motion, thin_cell_weights
from dolfinx_cr.flow.reconstruction import Reconstruction
from dolfinx_cr.flow.viscous import viscous_term
from dolfinx_cr.forms.slip_terms import with_slip_terms
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.geometry import times
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.problems.diffusion import Diffusion, whole_layout
from dolfinx_cr.spaces.data import Value, batches
from dolfinx_cr.upstream.user_warnings import warn


class Residual(NamedTuple):
    """The right-hand side of a correction. The momentum's residual is the sum of two loads.

    Attributes:
        on_unknowns: The load on the owned unknowns of the velocity.
        on_flux: The load on a flux array.
        continuity: The residual of div u = 0, (owned cells, functions).
    """

    on_unknowns: Any
    on_flux: np.ndarray
    continuity: np.ndarray


@dataclasses.dataclass
class Model:
    """The choices that define the equations, as `StokesProblem` names them."""

    coupling: str = "consistent"
    pressure_robust: bool | None = True
    symmetric_stress: bool = False
    eta: Any = None
    stabilize_backflow: bool = True


class Equations:
    """The equations -div τ + σu + ∇s = f - a, div u = 0, with an acceleration a that may be zero.

    Attributes:
        data: The force, the viscosity, the drag and the boundary data.
        model: The choices.
        unknowns: The unknowns of the velocity.
        viscous: The term of τ.
        forms: The parts of the residual that are UFL forms: the traction, and perhaps that term.
        reconstruction: Π.
        regions: Where the pressure has a free constant.
        integrals: The integral of each pressure function, (owned cells, functions).
        volumes: The mean of |det J| in each owned cell, (cells, 1).
        sizes: The length that belongs to that.
        viscosity: The mean of ν in each cell, likewise.
        has_drag: Whether there is a σ, which may be zero at present.
        mean_drag: The mean of the drag σ in each cell, in the same shape.
        drag: The term of the drag and of thin cells, or None.
        is_thin: Whether Π needs that term on thin cells.
        is_rounded: Whether a slip wall is. No linear system then has the exact divergence.
        diameter: The diagonal of the mesh's bounding box.
        outflows: The most that a velocity of size 1 gives the rows of div u = 0 in each cell.
        fixed: Whether each entry of a state is fixed.
        version: A number that changes with the mesh, the viscous term and the drag.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        f: Value,
        bcs: Any,
        traction: Iterable[tuple[Value, FacetChoice]],
        viscosity: Value,
        model: Model,
        drag: Value = 0,
    ) -> None:
        """Check the data."""
        layout = whole_layout(V)
        require_velocity(layout, model.coupling)
        petsc.require_petsc_precision(V.mesh)
        traction = list(traction)
        names = "viscosity", "traction", "drag"
        self.data = data = Diffusion(V, f, bcs, traction, viscosity, drag, model.eta, names)
        self.has_drag = not (data.reaction.is_literal and data.reaction.is_zero)
        if any(np.isscalar(value) and value for value, _ in traction):
            warn(
                "A traction that is one number stands for each of its components. For a pressure "
                "P, give -P * ufl.FacetNormal(mesh)."
            )
        self.is_rounded = bool(data.parts.slips) and data.parts.rounding.exists
        if data.diffusivity.shape:
            raise ValueError("viscosity must be a scalar.")
        if model.pressure_robust is None:
            model.pressure_robust = layout.is_enriched or self.has_drag or bool(data.parts.slips)
        # The enriched element has no jumps that the pressure could see.
        is_broken = model.coupling == "broken" and not layout.is_enriched
        self._is_broken = is_broken and not model.pressure_robust
        if is_broken and model.pressure_robust and layout.bubble_degree < layout.degree:
            raise ValueError("pressure_robust=True needs coupling='consistent' at this degree.")
        if self._is_broken and (data.parts.slips or self.has_drag):
            raise ValueError("A slip wall or a drag needs coupling='consistent'.")
        self.model, self.layout, self.comm = model, layout, V.mesh.comm
        self.unknowns = Unknowns([V], data.bcs)
        self._create_forms()
        self._geometry, self._coefficients = ChangeTracker(self.comm), ChangeTracker(self.comm)
        self.version = 0
        self.update_operators()

    def _create_forms(self) -> None:
        data, V = self.data, self.layout.space
        self.viscous = viscous_term(data, self.unknowns, self.model.symmetric_stress)
        self._traction, self.forms = None, [*self.viscous.forms]
        if data.fluxes:
            form = ufl.inner(data.neumann_data(), field(ufl.TestFunction(V))) * data.flux_measure()
            (form,) = with_slip_terms([form], data.bcs, ())
            self._traction = Loads([form], self.unknowns, compiler_settings())
            self.forms.append(-form)

    def update_operators(self) -> None:
        """Follow the mesh and the viscosity, if they have changed."""
        mesh, coefficients = self.data.mesh, self.data.coefficients()
        if self._geometry.have_changed([mesh.geometry.x]):
            if (
                self.version
                and self.data.parts.slips
                and (self.is_rounded or not geometry.is_affine(mesh))
            ):
                raise ValueError("The mesh of a curved slip wall has moved. Make a new problem.")
            self._measure()
            if self.viscous.needs_terms():
                self._create_forms()
            self._geometry.accept()
            self._coefficients.forget()
        viscosity, drag, eta = coefficients
        if self._coefficients.have_changed(coefficients):
            petsc.collect_garbage(mesh)
            self.viscous.update(self.reconstruction.local, viscosity, eta)
            self.viscosity = np.abs(viscosity).mean(axis=1, keepdims=True)
            self.mean_drag = np.abs(drag).mean(axis=1, keepdims=True)
            self.drag, self.is_thin = None, False
            if self.has_drag or self.model.pressure_robust:
                further = self.viscosity * thin_cell_weights(self.layout)
                self.is_thin = parallel.anywhere(self.comm, further.any())
                if self.has_drag or self.is_thin:
                    self.drag = Mass(self.reconstruction, self.data.reaction, further)
            self.version += 1
            self._coefficients.accept()

    def _measure(self) -> None:
        layout, mesh = self.layout, self.data.mesh
        geometry.require_volume(mesh)
        self.regions = ClosedRegions(layout, self.data.parts)
        self.reconstruction = Reconstruction(layout, self.data.parts, self._is_broken)
        vars(self).pop("mass", None)
        vars(self).pop("wall_friction", None)
        dimension = mesh.topology.dim
        exactness = layout.degree + dimension * mesh.geometry.cmaps[0].degree
        points, weights = simplices.cell_rule(exactness, dimension)
        jacobians = geometry.derivatives(mesh, points, slice(layout.facets.owned_cells))
        pressures = simplices.orthonormal(layout.degree - 1, points)
        if parallel.anywhere(self.comm, np.ptp(np.sign(geometry.determinants(jacobians)), 1).any()):
            warn(
                "Some curved cells fold over, so the flow is inaccurate in them. Untangle the "
                "mesh, as Gmsh does with Mesh.HighOrderOptimize."
            )
        self.integrals = (np.abs(geometry.determinants(jacobians)) * weights) @ pressures.T
        self.fixed = np.pad(self.unknowns.fixed, (0, self.integrals.size))
        self.volumes = pressures[0, 0] * self.integrals[:, :1]
        self._to_means = (pressures[0, 0] * jacobians.mean(axis=3)) / self.volumes[:, 0]
        self.sizes = self.volumes ** (1 / dimension)
        areas = np.linalg.norm(geometry.adjugates(jacobians), axis=(0, 1)).max(
            axis=1, keepdims=True
        )
        self.outflows = areas * np.linalg.norm(np.vstack(self.reconstruction.divergence), 2)
        x = mesh.geometry.x
        box = np.concatenate([x.max(axis=0, initial=-np.inf), -x.min(axis=0, initial=np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
        self.diameter = float(np.linalg.norm(box[:3] + box[3:]))

    @property
    def lacks_terms(self) -> bool:
        """Whether the viscous term has a part on interior facets that no cell matrix can hold."""
        inner = (form.integrals_by_type("interior_facet") for form in self.viscous.forms)
        return self.layout.is_enriched and any(inner)

    @functools.cached_property
    def mass(self) -> Mass:
        """The product with which the time derivative is tested."""
        return Mass(self.reconstruction)

    @functools.cached_property
    def wall_friction(self) -> float:
        """The drag σ / ν that the walls of a duct exert on the mean flow along it.

        With their area A and the volume V, it is 2 (A / V)² in a pipe, and 3 (A / V)² between
        plates.
        """
        facets, dimension = self.layout.facets, self.layout.size
        is_wall = self.data.parts.fixed.all(axis=0)[facets.of_cell[: facets.owned_cells]]
        centre = simplices.lattice_points(0, dimension - 1)
        normals = geometry.normals(self.data.mesh, np.flatnonzero(is_wall), centre)
        local = [dimension * np.linalg.norm(normals, axis=0).sum(), self.volumes.sum()]
        area, volume = parallel.total(self.comm, np.array(local))
        return float(2.5 * (area / volume) ** 2)

    def update_boundary(self) -> None:
        """Evaluate all data again, and take the Dirichlet values."""
        self.data.update()
        self._known = self.unknowns.known()
        self._boundary = self.reconstruction.data(self._known)
        self._latest: tuple[Any, Any] = None, None

    def update(self) -> None:
        """Take the present values of all data."""
        self.update_operators()
        self.update_boundary()
        self.regions.require_no_net_flux()
        self._wall_load = self.viscous.load()
        self._load: Any = self._traction.assemble() if self._traction else 0.0
        self._force: Any = 0.0
        if not self.data.source.is_zero:
            if self.model.pressure_robust:
                self._force = self._tested_force()
            else:
                self._load = self._load + self.reconstruction.local.scatter(self._tested_force())

    def add_load(self, load: Motion) -> None:
        """Add a load to the given forces, until the next `update`."""
        self._load, self._force = self._load + load.unknowns, self._force + load.flux

    def _tested_force(self) -> np.ndarray:
        """Return the load of f on a flux array if the method is robust, else on a local one."""
        source, mesh, degree = self.data.source, self.data.mesh, self.layout.degree
        local, is_robust = self.reconstruction.local, self.model.pressure_robust
        highest = degree if is_robust else self.layout.space.ufl_element().embedded_superdegree
        exactness = source.quadrature_degree(degree) + highest - degree
        exactness += local.dimension * (mesh.geometry.cmaps[0].degree - 1)
        if is_robust and not source.is_cellwise_constant:
            # Any quadrature error in a gradient force reaches the velocity divided by ν.
            exactness = max(exactness, 2 * degree + 10)
        if local.dimension == 3:
            # Higher rules would have hundreds of points, and take as long as the solver.
            exactness = min(exactness, highest + degree + 6)
        points, weights = simplices.cell_rule(exactness, local.dimension)
        if is_robust:
            tests = simplices.orthonormal(degree, points).T * weights[:, None]
        else:
            tests = local.tabulate(points) * weights[:, None]
            tests = np.pad(tests, ((0, 0), (0, local.size - local.functions)))
        sample, cells = source.cell_sampler(points), np.arange(local.cells, dtype=np.int32)
        loads = np.empty((local.dimension, local.cells, tests.shape[1]), dtype=PETSc.ScalarType)
        with parallel.collective_errors(self.comm):
            for batch in batches(cells, len(points)):
                values = sample(cells[batch]).transpose(2, 0, 1)
                jacobians = geometry.derivatives(mesh, points, cells[batch])
                if is_robust:
                    values = times(jacobians.swapaxes(0, 1), values)
                else:
                    values = np.abs(geometry.determinants(jacobians)) * values
                loads[:, batch] = np.ascontiguousarray(values) @ tests
        return loads

    def is_left_alone(self) -> bool:
        """Return whether the fluid is enclosed by walls at rest, with no force on it at present."""
        is_driven = any(np.any(data) for data in (self._known, self._force, self._load))
        return bool(self.regions.closed.all()) and not parallel.anywhere(self.comm, is_driven)

    def split(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return views of the velocity and of the pressures, (owned cells, functions)."""
        return state[: self.unknowns.size], state[self.unknowns.size :].reshape(
            self.integrals.shape
        )

    def join(self, velocity: np.ndarray | float, pressure: np.ndarray | float) -> np.ndarray:
        """Return a new state."""
        state = np.empty(self.unknowns.size + self.integrals.size, dtype=PETSc.ScalarType)
        for part, values in zip(self.split(state), (velocity, pressure), strict=True):
            part[:] = values
        return state

    def with_data(self, state: np.ndarray | None = None) -> np.ndarray:
        """Return a state, by default that of rest, with the present Dirichlet values."""
        velocity, pressure = (0.0, 0.0) if state is None else self.split(state)
        return self.join(np.where(self.unknowns.fixed, self._known, velocity), pressure)

    def flux(self, state: np.ndarray) -> np.ndarray:
        """Return the flux array of Π u, with the present data. The state must not change later."""
        if state is not self._latest[0]:
            self._latest = (
                state,
                self.reconstruction.of_solution(self.split(state)[0], self._boundary),
            )
        return self._latest[1]

    def motion(self, state: np.ndarray) -> Motion:
        """Return the velocity of a state, and its `flux`."""
        return Motion(self.split(state)[0], self.flux(state))

    def speed(self, flux: np.ndarray) -> float:
        """Return about the largest speed in a flux array."""
        squares = math.factorial(len(flux)) * (abs(flux) ** 2).sum(axis=(0, 2))
        return parallel.largest(self.comm, np.sqrt(squares) * (self.sizes / self.volumes)[:, 0])

    def mean_velocities(self, flux: np.ndarray) -> np.ndarray:
        """Return about the mean of a flux array in each owned cell, (components, cells)."""
        return times(self._to_means, flux[:, :, 0].real)

    def outflow(self, flux: np.ndarray) -> np.ndarray:
        """Return the moments of the divergence of a flux array, which are -b(u, q)."""
        return (flux @ self.reconstruction.divergence).sum(axis=0)

    def gradient(self, pressure: np.ndarray) -> np.ndarray:
        """Return the load b(v, s) on a flux array."""
        return -pressure @ self.reconstruction.divergence.swapaxes(1, 2)

    def coupling(self, chunk: slice) -> np.ndarray:
        """Return the cell matrices of b(u, q) for a slice of the cells."""
        return self.reconstruction.matrices(chunk, -self.reconstruction.divergence)

    def coupling_matrix(self) -> PETSc.Mat:
        """Return the sparse matrix of b(u, q), with no Dirichlet condition applied."""
        local = self.reconstruction.local
        blocks = np.empty((*self.integrals.shape, local.width))
        for chunk in slices(local.cells, blocks.shape[1] * blocks.shape[2]):
            blocks[chunk] = self.coupling(chunk)
        if not self.couples_jumps:
            blocks[:, :, local.dimension * local.functions :] = 0
        return local.rows(blocks)

    @property
    def couples_jumps(self) -> bool:
        """Whether b(u, q) sees the jumps. On straight edges, L_p is orthogonal to the pressure."""
        is_classical = self.layout.bubble_degree == self.layout.degree
        is_blind = self.layout.is_enriched or (is_classical and geometry.is_affine(self.data.mesh))
        return not (self._is_broken or is_blind)

    def residual(
        self,
        state: np.ndarray,
        acceleration: Callable[[Motion], Motion] | None = None,
        viscosity_factor: float = 1,
    ) -> Residual:
        """Return the residuals of a state that already holds the Dirichlet values.

        `acceleration` gives the load of the inertia, and `viscosity_factor` multiplies ν.
        """
        loads = Motion(self._load + viscosity_factor * self._wall_load, self._force)
        pressure = self.split(state)[1]
        return self._less_terms(loads, self.motion(state), pressure, acceleration, viscosity_factor)

    def product(
        self,
        change: np.ndarray,
        acceleration: Callable[[Motion], Motion] | None,
        viscosity_factor: float,
    ) -> np.ndarray:
        """Return the load of a change to a state, with an acceleration that is linear."""
        velocity, pressure = self.split(change)
        motion, none = Motion(velocity, self.reconstruction.of_solution(velocity)), np.zeros(1)
        terms = motion, pressure, acceleration, viscosity_factor
        return -self.load(self._less_terms(Motion(none, none), *terms))

    def _less_terms(
        self,
        given: Motion,
        motion: Motion,
        pressure: np.ndarray,
        acceleration: Callable[[Motion], Motion] | None,
        viscosity_factor: float,
    ) -> Residual:
        """Return given loads less the terms of the equations."""
        on_unknowns = given.unknowns - viscosity_factor * self.viscous.multiply(motion.unknowns)
        on_flux = given.flux - self.gradient(pressure)
        for loads in [term(motion) for term in (acceleration, self.drag) if term]:
            on_unknowns -= loads.unknowns
            on_flux -= loads.flux
        return Residual(on_unknowns, on_flux, self.continuity(motion.flux))

    def continuity(self, flux: np.ndarray) -> np.ndarray:
        """Return the residual of div u = 0 for a flux array."""
        # Quadrature leaves a small net flux in the data, which is spread over its closed piece.
        outflow = self.outflow(flux)
        outflow -= self._means(outflow[:, 0])[:, None] * self.integrals
        return outflow

    def row_sizes(self, resistance: np.ndarray) -> np.ndarray:
        """Return about the load of a velocity of size 1 in each row, given each cell's ν."""
        dofmap = self.layout.space.dofmap
        dofs = dofmap.list[: len(resistance)]
        of_cell = (resistance * self.volumes / self.sizes**2).repeat(dofs.shape[1])
        sums = np.bincount(dofs.ravel(), of_cell, parallel.local_size(dofmap.index_map))
        sums = parallel.summed(dofmap.index_map, sums.astype(np.float64))
        return self.join(sums.repeat(dofmap.bs)[: self.unknowns.size], self.outflows).real

    def load(self, residual: Residual) -> np.ndarray:
        """Return a residual in the shape of a state, with zeros at the fixed unknowns."""
        momentum = residual.on_unknowns + self.reconstruction.transposed(residual.on_flux)
        momentum[self.unknowns.fixed] = 0
        return self.join(momentum, residual.continuity)

    def _means(self, values: np.ndarray) -> np.ndarray:
        regions = self.regions
        if not regions.closed.any():
            return np.zeros(len(values))
        return regions.pieces.means(values, self.integrals[:, 0], regions.closed)

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """Take the net flux of each closed piece out of a load, and return the load."""
        continuity = self.split(load)[1]
        continuity -= self._means(continuity[:, 0])[:, None] * self.integrals
        return load

    def centred(self, state: np.ndarray) -> np.ndarray:
        """Give the pressure of a state zero mean on each closed piece, and return the state."""
        pressure = self.split(state)[1]
        pressure[:, 0] -= self._means((pressure * self.integrals).sum(axis=1))
        return state

    @functools.cached_property
    def spaces(self) -> list[fem.FunctionSpace]:
        """The spaces of the velocity and of the pressure."""
        mesh, degree = self.data.mesh, self.layout.degree - 1
        element = basix.ufl.element("DG", mesh.basix_cell(), degree, dtype=PETSc.RealType)
        return [self.layout.space, fem.functionspace(mesh, element)]

    def functions(self) -> tuple[fem.Function, fem.Function]:
        """Return new functions for the velocity and the pressure."""
        names = zip(self.spaces, "us", strict=True)
        uh, sh = (fem.Function(V, name=name, dtype=PETSc.ScalarType) for V, name in names)
        return uh, sh

    def store(self, state: np.ndarray, uh: fem.Function, sh: fem.Function) -> tuple[Any, Any]:
        """Write a state to such functions, and return them."""
        velocity, pressure = self.split(state)
        self.unknowns.assign(velocity, [uh])
        Q = sh.function_space
        nodal = simplices.orthonormal(self.layout.degree - 1, Q.element.interpolation_points)
        sh.x.array[Q.dofmap.list[: len(pressure)]] = pressure @ nodal
        sh.x.scatter_forward()
        return uh, sh
