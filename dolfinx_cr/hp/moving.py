"""A user's data on a refined mesh."""

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_type

from dolfinx_cr.mesh.refinement import Refinements
from dolfinx_cr.spaces.data import Value


def moved(value: Value, steps: Refinements) -> Value:
    """Return a user's data, or a list of data, carried over to the refined mesh."""
    if isinstance(value, tuple | list):
        return [moved(entry, steps) for entry in value]
    if not (steps and isinstance(value, ufl.core.expr.Expr)):
        return value
    mesh, changes = steps.data.mesh, {}
    # A fixed order keeps the ranks, and the signatures of the forms, in step.
    for constant in sorted(extract_type(value, fem.Constant), key=lambda c: c.count()):
        changes[constant] = fem.Constant(mesh, constant.value)
    for function in extract_coefficients(value):
        dofs = function.function_space.dofmap.list
        if dofs.shape[1] != 1:
            raise ValueError(
                "Of Functions, only DG0 ones follow a refined mesh. Give other data as a callable "
                "or as a UFL expression of x."
            )
        V = fem.functionspace(mesh, function.ufl_element())
        changes[function] = new = fem.Function(V, dtype=function.dtype)
        size = function.function_space.dofmap.bs
        values = steps.cell_values(function.x.array.reshape(-1, size)[dofs[:, 0]])
        new.x.array.reshape(-1, size)[V.dofmap.list[: len(values), 0]] = values
        new.x.scatter_forward()
    for quantity in extract_type(value, ufl.classes.GeometricQuantity):
        changes[quantity] = type(quantity)(mesh)
    return ufl.replace(value, changes)
