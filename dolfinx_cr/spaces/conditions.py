"""Dirichlet conditions, and the other constraints that a CR space needs."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_cr.elements.family import CRElement
from dolfinx_cr.elements.standard import is_standard
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.tags import FacetChoice, marked_facets
from dolfinx_cr.spaces.data import Value, components, scalar_type
from dolfinx_cr.spaces.facet_fields import FacetData, FacetHistory
from dolfinx_cr.spaces.layout import Layout, unknowns
from dolfinx_cr.spaces.rounding import Rounding
from dolfinx_cr.spaces.slip import Slip
from dolfinx_cr.upstream.add_ons import has_tape
from dolfinx_cr.upstream.elements import is_nonconforming, scalar_element
from dolfinx_cr.upstream.objects import (
    LiveCondition,
    MarkedCondition,
    holds_space_of,
    require_sound_data,
)

FOREIGN_CONDITION = (
    "A Dirichlet condition belongs to another function space. Make it from the same space object "
    "as the unknown, or from a .sub(i) of it."
)


class DirichletBC(LiveCondition):
    """A Dirichlet condition on a CR space, as `dirichletbc` creates it.

    It is a DOLFINx condition, so DOLFINx's solvers accept it. It also remembers its data and its
    facets, from which `stabilized` builds the terms on the boundary.

    Attributes:
        space: The space or subspace on which the condition acts.
        value: The data, as it was given to `dirichletbc`.
        facets: The indices of the condition's facets on this rank, ghosts included.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        bc = cr.dirichletbc(2.5, cr.functionspace(square, 3))
        print(isinstance(bc, cr.DirichletBC), bc.value)  # True 2.5
    """

    def __init__(self, value: Value, V: fem.FunctionSpace, facets: FacetChoice = None) -> None:
        self._layout = layout = Layout(V)
        marked = marked_facets(V.mesh, facets, "Dirichlet")
        name = "The Dirichlet value"
        self.trace = FacetData(value, V.mesh, marked, name, layout.shape, layout.degree)
        self.space, self.value, self.facets = V, value, self.trace.indices
        self._constrained = V.sub(0) if layout.is_standard else V
        is_view = len(self._constrained.component()) > 0
        # A new space takes a fraction of the time of `collapse`.
        self._own = fem.functionspace(V.mesh, self._constrained.ufl_element()) if is_view else V
        self._values = fem.Function(self._own, dtype=scalar_type(V.mesh))
        self._native: Any = None
        self._history: FacetHistory | None = None
        if layout.is_standard:
            self._locate_nodes()
        self._unknowns = self._positions(self._constrained).ravel()
        self.update()

    def _locate_nodes(self) -> None:
        """Find the Lagrange nodes of a standard space on the facets, and a cell for each."""
        V = self._own
        V.mesh.topology.create_connectivity(1, 2)
        nodes = fem.locate_dofs_topological(V, 1, self.facets)
        place = np.zeros(parallel.local_size(V.dofmap.index_map), dtype=np.int64)
        place[V.dofmap.list.ravel()] = np.arange(V.dofmap.list.size)
        self._cells, self._columns = np.divmod(place[nodes], V.dofmap.list.shape[1])
        points = V.element.interpolation_points[: 3 * self._layout.degree]
        self._sample_nodes = self.trace.data.cell_sampler(points)

    def _positions(self, V: fem.FunctionSpace) -> np.ndarray:
        """Return the constrained unknowns in the numbering of a space with this element."""
        if self._layout.is_standard:
            return unknowns(V, self._cells, self._columns)
        return Layout(V).facet_dofs(self.facets)

    def _store(self) -> None:
        if self._layout.is_standard:
            values = self._sample_nodes(self._cells)[np.arange(len(self._cells)), self._columns]
        else:
            values = self.facet_values
        self._latest = values.ravel()
        if self._history:
            self._history.record(self._active_moments())

    def _active_moments(self) -> np.ndarray:
        degrees = self._layout.degrees.facets[self.facets]
        return self.moments * (np.arange(self._layout.degree + 1) <= degrees[:, None])[:, :, None]

    def recent_values(self, component: int) -> list[tuple[Any, Any]]:
        """Return the latest data of a component, each with its derivative along the facet.

        The first call is collective, and the condition remembers its data from then on.
        """
        if self.trace.data.is_literal:
            value = self.expression(component)
            return [] if self.trace.data.is_zero else [(value, 0)]
        if self._history is None:
            self._history = FacetHistory(self.space.mesh, self.facets, self._active_moments())
        return self._history.expressions[component]

    def held(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the places of the unknowns in a function's array, and their values at `update`."""
        return self._unknowns, self._latest

    @property
    def moments(self) -> np.ndarray:
        """The data in `facet_polynomials` up to degree p, (facets, those, components)."""
        return self._layout.by_component(self.trace.moments)

    def sampled(self, parameters: np.ndarray) -> np.ndarray:
        """Return the data along the facets, (facets, parameters, components). Collective."""
        return self._layout.by_component(self.trace.sampled(parameters))

    def expression(self, component: int) -> Expr:
        """Return one component of the data, for facet integrals."""
        entries = components(self.trace.expression)
        chosen = np.flatnonzero(self._layout.components == component).tolist()
        return sum(entries[index] for index in chosen) / len(chosen)

    @property
    def facet_values(self) -> np.ndarray:
        """The values of the unknowns on the facets, (facets, functions, components)."""
        degrees = self._layout.degrees.facets[self.facets]
        return self._layout.facet_coefficients(self.moments, degrees)

    def update(self) -> None:
        """Evaluate the boundary data again.

        Call it if the data is a Python function whose values have changed, and you solve with
        DOLFINx's own solvers. The problem classes of this package evaluate the data at each solve.
        """
        self.trace.update()
        with parallel.collective_errors(self.space.mesh.comm):
            self._store()
        if self._native is not None:
            self._values.x.array[self._positions(self._own).ravel()] = self._latest

    def require_no_filled(self) -> None:
        """Raise if the data reads a function that is filled in the wrong way. Collective."""
        self.trace.data.require_no_filled()

    def present(self) -> fem.DirichletBC:
        """Return DOLFINx's own condition, with the data evaluated again.

        That keeps the strong values in step with the constants and functions that the weak terms
        read directly.
        """
        if not self.trace.data.is_callable:
            try:
                self.trace.evaluate()
                self._store()
            except ValueError:
                # Other ranks cannot be told from here, and would wait. NaN reaches them all.
                self._latest = np.full_like(self._latest, np.nan)
        self._values.x.array[self._positions(self._own).ravel()] = self._latest
        if self._native is None:
            self._native = self._create_native()
        return self._native

    def _create_native(self) -> fem.DirichletBC:
        spaces = self._constrained, self._own
        dofs = [self._positions(V).ravel() for V in spaces]
        if self._layout.is_variable:
            # With these, DOLFINx's own solvers cannot quietly solve at the highest degree.
            cells, columns = self._layout.inactive_functions()
            dofs = [
                np.concatenate([known, unknowns(V, cells, columns).ravel()])
                for known, V in zip(dofs, spaces, strict=True)
            ]
        order = np.unique(dofs[0], return_index=True)[1]
        pairs = [indices[order].astype(np.int32) for indices in dofs]
        return fem.dirichletbc(self._values, pairs, self._constrained)


class _ZeroConstraint(MarkedCondition):
    """Holds inactive or redundant unknowns at zero."""


def dirichletbc(value: Value, V: fem.FunctionSpace, *, facets: FacetChoice = None) -> DirichletBC:
    """Create the boundary condition u = value on some facets of a CR space.

    CR functions have no values at vertices, so the condition fixes moments: the integrals of u
    against polynomials on each facet. At an even or a variable degree, one moment on each edge
    remains free, and `stabilized` imposes that one weakly. So with a form of your own, pass the
    condition to `stabilized` as well as to the solver. `PoissonProblem` and the flow problems do
    that for you. Where several conditions share a facet, the last one counts.

    Args:
        value: The boundary data. It may be a number, a tuple, a `Constant`, a `Function`, a UFL
            expression, or a Python function that takes the array x of shape (3, points).
        V: A CR space, or a part `W.sub(i)` of a mixed or vector space.
        facets: The facets, as a NumPy array of local facet indices, as names or numbers of tags
            from `read_mesh`, or as a function that marks points x of the boundary. By default the
            whole boundary.

    Returns:
        A condition for the argument `bcs` of this package's solvers and of DOLFINx's.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 2)
        left = cr.dirichletbc(1.0, V, facets=lambda x: np.isclose(x[0], 0))
        right = cr.dirichletbc(3.0, V, facets=lambda x: np.isclose(x[0], 1))
        uh = cr.PoissonProblem(V, 0.0, bcs=[left, right]).solve()
        print(f"{cr.evaluate(uh, [(0.5, 0.3)])[0]:.6f}")  # 2.000000
    """
    if has_tape():
        from dolfinx_cr.spaces.adjoint import TapedCondition

        return TapedCondition(value, V, facets)
    return DirichletBC(value, V, facets)


def as_list(bcs: Iterable[fem.DirichletBC] | fem.DirichletBC | None) -> list[fem.DirichletBC]:
    """Return a user's conditions as a list."""
    conditions = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
    for bc in conditions:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs must hold the results of dirichletbc, got {type(bc).__name__}.")
    return conditions


def live_list(bcs: Any) -> list[fem.DirichletBC]:
    """Return a user's own list, so that later changes to it count as in DOLFINx, or a new one."""
    conditions = as_list(bcs)
    return bcs if isinstance(bcs, list) else conditions


def acts_on(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Return whether a condition, ours or DOLFINx's, belongs to a space or to a part of it."""
    if isinstance(bc, DirichletBC | Slip):
        return bool(V.contains(bc.space))
    return holds_space_of(V, bc)


def is_plain(bc: fem.DirichletBC) -> bool:
    """Return whether a condition on a CR space is DOLFINx's own, which does not know its facets."""
    is_ours = isinstance(bc, DirichletBC | Slip | MarkedCondition)
    return not is_ours and is_nonconforming(bc.function_space.element)


def update_all(bcs: Iterable[fem.DirichletBC]) -> None:
    """Evaluate the data of our conditions again."""
    for bc in bcs:
        if not isinstance(bc, DirichletBC):
            require_sound_data(bc)
        elif not bc.trace.data.is_literal:
            bc.update()


class DirichletParts:
    """Which condition governs each component of a space on each facet.

    Attributes:
        bcs: The conditions that act on the space.
        owner: An index into `bcs`, or -1 where there is none, (components, facets).
        slips: The slip conditions on the space.
        slipping: Whether one of those governs the normal component on each facet.
    """

    def __init__(self, layout: Layout, bcs: Any, *, exclusive: bool = False) -> None:
        """Sort out the conditions. If `exclusive`, one on another space is an error."""
        V = layout.space
        self.bcs: list[DirichletBC] = []
        self.owner = np.full((layout.size, layout.facets.count), -1, dtype=np.int32)
        self._sources: list[dict[int, int]] = []
        self.slips: list[Slip] = []
        for bc in as_list(bcs):
            if isinstance(bc, Slip):
                if V.contains(bc.space) and bc.space.contains(V):
                    self.slips.append(bc)
                elif exclusive:
                    raise ValueError(FOREIGN_CONDITION)
            if isinstance(bc, _ZeroConstraint | Slip):
                continue
            if not isinstance(bc, DirichletBC):
                if exclusive or acts_on(bc, V):
                    raise TypeError(
                        "A condition from dolfinx.fem.dirichletbc does not know its facets. "
                        "Make it with dolfinx_cr.dirichletbc."
                    )
                continue
            if bc.space.contains(V) and not V.contains(bc.space):
                sources = {0: int(V.component()[-1])}
            elif V.contains(bc.space):
                whole = bc.space.contains(V)
                sources = (
                    {i: i for i in range(layout.size)}
                    if whole
                    else {int(bc.space.component()[-1]): 0}
                )
            else:
                if exclusive:
                    raise ValueError(FOREIGN_CONDITION)
                continue
            self.owner[np.ix_(list(sources), bc.facets)] = len(self.bcs)
            self.bcs.append(bc)
            self._sources.append(sources)
        self.slipping = np.zeros(layout.facets.count, dtype=bool)
        for wall in self.slips:
            self.slipping |= wall.beside(self.fixed)

    @property
    def fixed(self) -> np.ndarray:
        """Whether each component has Dirichlet data on each facet, (components, facets)."""
        return self.owner >= 0

    @functools.cached_property
    def rounding(self) -> Rounding:
        """The normal of the slip walls, if there are any. The first use is collective."""
        return Rounding(self.slips[0].space.mesh, self.slipping)

    @property
    def is_homogeneous(self) -> bool:
        """Whether all data is the plain number zero, and so stays zero."""
        return all(bc.trace.data.is_literal and bc.trace.data.is_zero for bc in self.bcs)

    def of_component(self, component: int) -> Iterator[tuple[DirichletBC, int, np.ndarray]]:
        """Yield each condition on a component, the component of its data, and its facet marks."""
        for index, (bc, sources) in enumerate(zip(self.bcs, self._sources, strict=True)):
            if component in sources:
                yield bc, sources[component], self.owner[component] == index


def constraints(V: fem.FunctionSpace, bcs: Any = ()) -> list[fem.DirichletBC]:
    """Return `bcs` and a condition that zeroes a space's unused unknowns, for DOLFINx's solvers.

    Two kinds of space have unknowns that must stay zero. A space of variable degree stores every
    cell at the highest degree, and does not use the surplus functions of the other cells. A space
    from `standard_functionspace` has one basis function too many in each connected part of the
    mesh. Unless those unknowns are fixed, the matrix is singular, so this function appends a
    condition that sets them to zero. The problem classes of this package call it themselves.

    Args:
        V: The function space of the problem. It may be any space, and may be mixed.
        bcs: The Dirichlet conditions of the problem.

    Returns:
        The conditions in `bcs`, followed by that further condition if the space needs it.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.standard_functionspace(square, 2)
        bcs = cr.constraints(V, [cr.dirichletbc(0.0, V)])
        print(len(bcs))  # 2
    """
    conditions = as_list(bcs)
    spare = list(_spare_dofs(V, conditions))
    return [*conditions, zero_constraint(V, np.concatenate(spare))] if spare else conditions


def zero_constraint(V: fem.FunctionSpace, dofs: np.ndarray) -> fem.DirichletBC:
    """Return a condition that holds at zero the unknowns which any rank names."""
    index_map, size = V.dofmap.index_map, V.dofmap.index_map_bs
    chosen = np.zeros((parallel.local_size(index_map), size), dtype=np.int32)
    chosen.ravel()[dofs] = 1
    agreed = np.column_stack([parallel.summed(index_map, column) for column in chosen.T])
    dofs = np.flatnonzero(agreed).astype(np.int32)
    zero = fem.Function(V, dtype=scalar_type(V.mesh))
    return _ZeroConstraint.of(fem.dirichletbc(zero, [dofs, dofs], V))


def _spare_dofs(V: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> Iterator[np.ndarray]:
    element = V.ufl_element()
    scalar = scalar_element(element)
    if is_standard(element):
        yield _redundant_bubbles(V, bcs)
    elif element.is_mixed:
        for index in range(V.num_sub_spaces):
            yield from _spare_dofs(V.sub(index), bcs)
    elif isinstance(scalar, CRElement) and scalar.distribution is not None:
        yield unknowns(V, *Layout(V).inactive_functions()).ravel()


def _redundant_bubbles(V: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> np.ndarray:
    """Return one bubble for each component and each piece of the mesh without Dirichlet data.

    There the sum of all bubbles is continuous, so the Lagrange part holds it a second time.
    """
    layout = Layout(V)
    facets, index_map = layout.facets, V.dofmap.index_map
    fixed = np.zeros(parallel.local_size(index_map), dtype=bool)
    for bc in bcs:
        if acts_on(bc, V) and not isinstance(bc, _ZeroConstraint):
            fixed[bc.dof_indices()[0]] = True
    owned = np.arange(facets.owned_cells)
    # The first node of a facet is fixed only if the facet is.
    nodes = 3 + (layout.degree - 1) * np.arange(3)
    touched = fixed[unknowns(V.sub(0), owned[:, None], nodes)].any(axis=1)
    cells = (facets.pieces.anchors(facets.pieces.sum(column) == 0) for column in touched.T)
    return np.concatenate([unknowns(V.sub(1), c, 0)[:, index] for index, c in enumerate(cells)])
