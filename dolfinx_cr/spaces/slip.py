"""The condition that a vector field has no normal component on a wall."""

import numpy as np
from dolfinx import fem

from dolfinx_cr.elements import simplices
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.tags import FacetChoice, marked_facets, seam_advice
from dolfinx_cr.mesh.topology import space_dimension
from dolfinx_cr.spaces.data import scalar_type
from dolfinx_cr.spaces.layout import Layout
from dolfinx_cr.upstream.objects import LiveCondition


class Slip(LiveCondition):
    """The result of `slip`. It holds no unknowns, since terms in the form impose it.

    Attributes:
        space: The space or subspace that it constrains.
        marked: Whether each local facet is part of the wall.
        facets: The facets of the wall.
        is_imposed: Whether some form has got those terms.
    """

    def __init__(self, V: fem.FunctionSpace, facets: FacetChoice) -> None:
        self._layout = layout = Layout(V)
        shape = (V.mesh.topology.dim,)
        if space_dimension(V.mesh) != V.mesh.topology.dim:
            raise ValueError("slip needs a mesh in the plane or of tetrahedra, not a surface.")
        if layout.shape != shape:
            raise ValueError(
                f"slip needs a vector space with shape={shape}, but this one has {layout.shape}. "
                "Pass the whole velocity or displacement, not a component."
            )
        if layout.is_standard:
            raise ValueError(
                "slip does not take a standard space. Use functionspace, at degree 2 with "
                "enriched=True."
            )
        self.space, self.marked = V, marked_facets(V.mesh, facets, "slip")
        self.facets = np.flatnonzero(self.marked).astype(np.int32)
        self.is_imposed = False
        parallel.require(
            V.mesh.comm,
            layout.facets.on_boundary[self.marked].all(),
            "A slip wall has facets inside the domain."
            + (seam_advice(V.mesh) or " Cut the mesh open along them."),
        )

    def _normals(self, facets: np.ndarray) -> np.ndarray:
        """Return normals at some points of boundary facets, (coordinates, facets, points)."""
        table = self._layout.facets
        points = simplices.cell_rule(2, table.dimension - 1)[0]
        normals = geometry.normals(self.space.mesh, table.side[facets], points)
        return normals / np.linalg.norm(normals, axis=0)

    def beside(self, fixed: np.ndarray) -> np.ndarray:
        """Return the marks of the facets on which Dirichlet data leaves the normal part free.

        `fixed` tells whether each component has data on each facet. This is collective.
        """
        shared = np.flatnonzero(self.marked & fixed.any(axis=0))
        crossing = np.abs(self._normals(shared)).max(axis=2, initial=0) > 1e-9
        is_given = (fixed[:, shared] | ~crossing).all(axis=0)
        parallel.require(
            self.space.mesh.comm,
            (is_given | ~(fixed[:, shared] & crossing).any(axis=0)).all(),
            "A slip wall has Dirichlet data for a component that is partly normal to it. Give "
            "data for the whole vector there, or for components along the wall only.",
        )
        marked = self.marked.copy()
        marked[shared[is_given]] = False
        return marked

    def present(self) -> fem.DirichletBC:
        """Return DOLFINx's own condition, which holds nothing."""
        if not self.is_imposed:
            raise ValueError(
                "A slip condition acts through terms in the form. For DOLFINx's own solvers, add "
                "them first: F = dolfinx_cr.stabilized(F, bcs)."
            )
        if "_native" not in vars(self):
            own = fem.functionspace(self.space.mesh, self.space.ufl_element())
            zero, none = fem.Function(own, dtype=scalar_type(own.mesh)), np.zeros(0, dtype=np.int32)
            self._native = fem.dirichletbc(zero, [none, none], self.space)
        return self._native


def slip(V: fem.FunctionSpace, *, facets: FacetChoice = None) -> Slip:
    """Create the condition u · n = 0 on a wall, along which the fluid or the solid slides freely.

    The wall may have any direction, and may be curved. Flat facets that meet at angles below 30
    degrees are taken for a smooth wall, and a sharper angle for a corner. The condition is imposed
    weakly, by Nitsche's method with a safe penalty, whose terms the problem classes and
    `stabilized` add. A Dirichlet condition on the normal component takes precedence.

    Args:
        V: A CR space of vectors, or a subspace that is one.
        facets: Boundary facets, chosen as for `dirichletbc`. By default the whole boundary.

    Returns:
        A condition for `bcs`.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 3, shape=(2,))
        stirring = lambda x: (0.5 - x[1], x[0] - 0.5)
        uh, _ = cr.StokesProblem(V, stirring, bcs=[cr.slip(V)]).solve()
        along, across = cr.evaluate(uh, [(0.4, 0.0)])[0]
        print(along > 0.01, abs(across) < 1e-4)  # True True
    """
    return Slip(V, facets)
