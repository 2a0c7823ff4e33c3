"""The terms that couple velocity and pressure."""

from collections.abc import Iterable

import basix.ufl
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_cr.forms import marks
from dolfinx_cr.forms.refusals import UNSTABLE_PAIR
from dolfinx_cr.forms.stabilization import checked_fields, model_terms, stand_in, test_stand_in
from dolfinx_cr.mesh import geometry
from dolfinx_cr.mesh.topology import require_plane, space_dimension
from dolfinx_cr.spaces.conditions import as_list
from dolfinx_cr.spaces.layout import Layout
from dolfinx_cr.upstream.user_warnings import warn


class StabilityWarning(UserWarning):
    """The warning that a velocity space may give an unreliable pressure on this mesh.

    It comes when you have asked for the paper's pair of degree 2, which is inf-sup stable only on
    some meshes, or when a mesh leaves some pressures undetermined. The message names a remedy.
    `inf_sup_constant` measures the stability.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        with warnings.catch_warnings(record=True, action="always") as caught:
            V = cr.functionspace(square, 2, shape=(2,))
            cr.StokesProblem(V, (0, 0), bcs=[cr.dirichletbc((0, 0), V)], eta=20)
        print(caught[0].category is cr.StabilityWarning)  # True
    """


def require_velocity(layout: Layout, coupling: str = "consistent") -> None:
    """Raise unless a space can hold the velocity of a flow with this coupling."""
    if coupling not in ("consistent", "broken"):
        raise ValueError(f"coupling must be 'consistent' or 'broken', got {coupling!r}.")
    dimension = layout.facets.dimension
    if space_dimension(layout.space.mesh) > dimension:
        require_plane(layout.space.mesh, "Flow on triangles")
    if layout.shape != (dimension,):
        raise ValueError(
            f"A velocity space needs shape=({dimension},), but this one has {layout.shape}."
        )
    if layout.is_variable:
        raise ValueError("Flow problems need a uniform degree. Give functionspace an integer.")


def require_stable(layout: Layout, is_chosen: bool = False) -> None:
    """Refuse the velocity of degree 2, or warn the caller's caller if the user has chosen it."""
    if (layout.degree, layout.bubble_degree) != (2, 1):
        return
    if not is_chosen:
        raise ValueError(UNSTABLE_PAIR)
    warn(
        "CR elements of degree 2 are not inf-sup stable on some meshes, such as those of "
        "create_unit_square. Use functionspace(mesh, 2, shape=(2,), enriched=True). Degree 1, "
        "degree 3 or more, and standard_functionspace(mesh, 2, shape=(2,)) are stable too.",
        StabilityWarning,
    )


def pressure_coupling(
    V: fem.FunctionSpace,
    u: Expr,
    s: Expr,
    v: Expr,
    q: Expr,
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    coupling: str = "consistent",
) -> ufl.Form:
    """Return the terms of a flow's form that couple the velocity with the pressure.

    They stand for the pressure gradient and for div u = 0. `stabilized` derives the same edge terms
    from the cell integrals -s div v - q div u, and is the usual choice.

    The terms are b(v, s) + b(u, q), with b(v, s) = -∫ s div v + Σ_F ∫ {s} [v · n]. The sum is over
    the interior and Dirichlet edges F. {s} is the mean over the two cells, and [v] is the jump, or
    for u on a Dirichlet edge its distance u - g from the data.

    Args:
        V: The velocity space, or that part of a mixed space.
        u: The velocity, a trial function or a `Function`.
        s: The pressure, a trial function or a `Function`.
        v: The test velocity.
        q: The test pressure.
        bcs: The Dirichlet conditions of the problem.
        coupling: "consistent" gives the terms above, which converge at the full order. "broken"
            leaves out the sum over the edges. The velocity is then free of divergence inside each
            cell, but at an even degree, or with a lowered `bubble_degree`, it converges more
            slowly.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        parts = [cr.element(3, shape=(2,)), basix.ufl.element("DG", "triangle", 2)]
        W = fem.functionspace(square, basix.ufl.mixed_element(parts))
        (u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        bcs = [cr.dirichletbc((1, 0), W.sub(0), facets=lambda x: np.isclose(x[0], 0))]
        F = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        F += cr.pressure_coupling(W.sub(0), u, s, v, q, bcs)
        F -= ufl.inner(fem.Constant(square, (0.0, 0.0)), v) * ufl.dx
        wh = cr.LinearProblem(*ufl.system(F), bcs=bcs).solve()
        print(cr.errornorm((1, 0), wh.sub(0)) < 1e-8)  # True
    """
    layout = Layout(V)
    require_velocity(layout, coupling)
    require_stable(layout, is_chosen=True)
    u, v = checked_fields(layout, u, v)
    form = _coupling(u, s, v, q) * ufl.dx(domain=V.mesh)
    if coupling == "broken":
        return ufl.Form([marks.marked(integral, "broken") for integral in form.integrals()])
    # On straight edges, the jumps of classical elements are orthogonal to the pressure.
    if layout.is_enriched or (layout.bubble_degree == layout.degree and geometry.is_affine(V.mesh)):
        return form
    element = basix.ufl.element("DG", "triangle", layout.degree - 1, dtype=V.mesh.geometry.x.dtype)
    Q = fem.functionspace(V.mesh, element)
    stand_ins = [stand_in(V, u, 0), stand_in(Q, s, 1), test_stand_in(V, 0), test_stand_in(Q, 1)]
    origin = marks.Origin(as_list(bcs), stand_ins[:1])
    return form + model_terms(_coupling(*stand_ins), stand_ins, [u, s, v, q], origin)


def _coupling(u: Expr, s: Expr, v: Expr, q: Expr) -> Expr:
    return -(ufl.inner(s, ufl.div(v)) + ufl.inner(ufl.div(u), q))
