"""The kinds of goal: a functional, a value at a point, a force and an eigenvalue."""

import inspect
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.standard import is_standard
from dolfinx_cr.estimates.continuous import natural_degree
from dolfinx_cr.forms import marks, measures
from dolfinx_cr.forms.factors import Factorizer
from dolfinx_cr.forms.safe_quadrature import with_safe_quadrature
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.locate import locate
from dolfinx_cr.mesh.tags import marked_facets
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.problems.dual import Dual
from dolfinx_cr.spaces.data import compiled, components, scalar_type, tensor
from dolfinx_cr.spaces.evaluation import checked_points

_KINDS = (
    "The goal must be a function of the solution, the number of an eigenvalue for an EigenProblem, "
    "or a pair (facets, direction) for a force; got {!r}."
)
_RESULTS = (
    "The goal's function must return a UFL functional such as uh * dx, or a scalar expression and "
    "a point, such as (uh[1], (48, 52)); got {}."
)
_ONE_ARGUMENT = (
    "The goal's function must take one argument, which is what solve() returns. For a flow that is "
    "the pair of the velocity and the pressure, as in lambda flow: flow[1] * dx."
)
_NOWHERE = (
    "The goal's measure covers nothing. Give it a tag that the mesh has, and its subdomain_data, "
    "such as data.facet_tags."
)
_NOT_FINITE = (
    "The goal or its derivative is NaN or infinite. Check its formula. A root, as in a norm, needs "
    "a tiny positive number under it wherever its argument may be zero."
)
#: A point may miss a curved boundary by this share of a cell.
_MISS = 0.02


class Quantity(NamedTuple):
    """The value of a goal, and its dual problem.

    Attributes:
        value: The number.
        duals: The dual solution.
        functional: The integrals that give the number, unless it is a force.
        is_given: Whether those are the user's own.
        lift: For a force, a continuous linear function to subtract from the first dual function.
    """

    value: Any
    duals: list[fem.Function]
    functional: ufl.Form | None = None
    is_given: bool = False
    lift: fem.Function | None = None


def is_index(goal: Any) -> bool:
    """Return whether a goal is the number of an eigenvalue."""
    return isinstance(goal, numbers.Integral) and not isinstance(goal, bool)


def quantity_of(goal: Any, problem: Any, solution: Any, dual: Dual) -> Quantity:
    """Return the `Quantity` of any goal but an eigenvalue."""
    mesh = dual.functions[0].function_space.mesh
    if isinstance(goal, tuple | list) and len(goal) == 2:
        return _force(problem, dual, *goal)
    if not callable(goal) or isinstance(goal, ufl.Form | Expr):
        raise TypeError(_KINDS.format(type(goal).__name__))
    try:
        inspect.signature(goal).bind(solution)
    except TypeError:
        raise TypeError(_ONE_ARGUMENT) from None
    form, is_given = goal(solution), True
    if isinstance(form, tuple | list) and len(form) == 2 and isinstance(form[0], Expr):
        form, is_given = _at_point(mesh, *form), False
    if not isinstance(form, ufl.Form) or form.arguments():
        raise TypeError(_RESULTS.format(type(form).__name__))
    measures.require_own_tags(form)
    count = sum(len(measures.entities_of(integral, form)) for integral in form.integrals())
    parallel.require(mesh.comm, parallel.anywhere(mesh.comm, count), _NOWHERE)
    form = with_safe_quadrature(measures.with_vertex_means(_of_whole(form, dual.functions)))
    if not any(w in form.coefficients() for w in dual.functions):
        raise ValueError(
            "The goal does not depend on the solution. Write it with the function that it is "
            "given, and not with a copy, an interpolant or a result of to_lagrange."
        )
    value = mesh.comm.allreduce(fem.assemble_scalar(compiled(form, mesh)))
    loads = _derivatives(form, dual)
    parallel.require(mesh.comm, all(np.isfinite(own).all() for own in [value, *loads]), _NOT_FINITE)
    return Quantity(value, dual.solve(loads), form, is_given)


def _of_whole(form: ufl.Form, functions: Sequence[fem.Function]) -> ufl.Form:
    """Return a form in which each `.sub(i)` of the solution is written as entries of the whole."""
    changes = {}
    for part in extract_type(form, fem.Function).difference(functions):
        for whole in (w for w in functions if w.function_space.contains(part.function_space)):
            if np.may_share_memory(part.x.array, whole.x.array) or not len(part.x.array):
                V, start = whole.function_space, 0
                for index in part.function_space.component():
                    start += sum(V.sub(k).value_size for k in range(index))
                    V = V.sub(index)
                changes[part] = tensor(
                    components(whole)[start : start + V.value_size], part.ufl_shape
                )
    return ufl.replace(form, changes) if changes else form


def _derivatives(form: ufl.Form, dual: Dual) -> list[np.ndarray]:
    """Return the derivatives of a functional with respect to each function, as their arrays."""
    loads = []
    for w in dual.functions:
        derivative = expand_derivatives(ufl.derivative(form, w, ufl.TestFunction(w.function_space)))
        if w.dtype.kind == "c":
            derivative = _conjugated(derivative)
        if derivative.empty():
            loads.append(np.zeros_like(w.x.array))
        else:
            vector = fem.assemble_vector(compiled(derivative, w.function_space.mesh))
            vector.scatter_reverse(la.InsertMode.add)
            loads.append(vector.array)
    return loads


def _conjugated(form: ufl.Form) -> ufl.Form:
    """Return a complex form that is linear in the conjugate of its test function, as FFCx needs.

    A goal such as |u|² holds both kinds. Our basis functions are real, so they need not differ.
    """
    integrals = []
    for integral in form.integrals():
        factors = Factorizer(form.arguments())(integral.integrand())
        terms = [ufl.conj(part * test.expression) for test, part in factors.items() if test]
        integrals += [integral.reconstruct(sum(terms))] if terms else []
    return ufl.Form(integrals)


def _at_point(mesh: dolfinx.mesh.Mesh, expression: Expr, point: Any) -> ufl.Form:
    """Return the functional of the mean, over the cells at a point, of a projected expression.

    Its weight in each of those cells is the polynomial that reproduces values at that point.
    """
    if expression.ufl_shape:
        raise TypeError(_RESULTS.format(f"an expression of shape {expression.ufl_shape}"))
    points = checked_points(point, mesh)
    for margin in 0, _MISS:
        _, cells, places = locate(mesh, points[:1], margin)
        if count := mesh.comm.allreduce(len(cells)):
            break
    if not count or len(points) > 1:
        raise ValueError(f"The goal needs one point of the mesh, which {point} is not.")
    degree, variant = natural_degree(expression), basix.LagrangeVariant.legendre
    element = basix.ufl.element("DG", mesh.basix_cell(), degree, variant)
    weight = fem.Function(fem.functionspace(mesh, element), dtype=scalar_type(mesh))
    if len(cells):
        values = simplices.orthonormal(degree, places).T / count
        weight.x.array[weight.function_space.dofmap.list[cells]] = values
    tags = [(1, np.sort(cells).astype(np.int32))]
    dx = ufl.dx(1, domain=mesh, subdomain_data=tags, degree=2 * degree + 4)
    return expression * weight / abs(ufl.JacobianDeterminant(mesh)) * dx


def _force(problem: Any, dual: Dual, facets: Any, direction: Any) -> Quantity:
    """Return a component of the force of the first field.

    It is the cells' residual for a function that has the direction as its value on those facets.
    """
    forces, whole = problem.force(facets), dual.functions[0]
    forces = np.asarray(forces[0] if isinstance(forces, list) else forces)
    is_mixed = whole.ufl_element().is_mixed and not is_standard(whole.ufl_element())
    shape = whole.function_space.sub(0).value_shape if is_mixed else forces.shape
    weights = np.asarray(1.0 if direction is None else direction)
    if weights.dtype.kind not in "iuf" or not np.isfinite(weights).all() or not weights.any():
        raise ValueError(f"The direction of a force must be real and not zero, got {direction!r}.")
    if weights.shape not in (tuple(shape), forces.shape):
        raise ValueError(
            f"The direction of this force must have shape {tuple(shape)}, got {direction!r}. Give "
            "a vector such as (1, 0) for a vector field, and None for a scalar one."
        )
    weights = weights.ravel()
    value = weights[weights != 0] @ forces.ravel()[np.flatnonzero(weights)]

    mesh = whole.function_space.mesh
    table, marked = facets_of(mesh), marked_facets(mesh, facets, "force")
    count = parallel.local_size(table.vertex_map)
    on_part = np.bincount(table.vertices[marked].ravel(), minlength=count)
    on_part = parallel.summed(table.vertex_map, on_part)[table.vertices_of_cell] > 0
    V = fem.functionspace(mesh, ("Lagrange", 1, whole.ufl_shape))
    lift, size = fem.Function(V, dtype=whole.dtype), V.value_size
    lift.x.array.reshape(-1, size)[V.dofmap.list[on_part], : len(weights)] = -weights
    inside = [
        ufl.replace(measures.with_tags_of(form, own), {form.arguments()[0]: lift})
        for form in dual.rows[0]
        if (own := [i for i in form.integrals_by_type("cell") if not marks.is_edge_term(i)])
    ]
    return Quantity(value, dual.solve(_derivatives(measures.summed(inside), dual)), lift=lift)
