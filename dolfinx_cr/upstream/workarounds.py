"""Guards against faults of DOLFINx 0.11 that stock elements never meet.

Most concern elements whose basis functions change sign when an edge is reversed, inside blocked or
mixed elements. Each wrapper passes every call that involves no CR element, no periodic mesh
and no refinement of curved cells through unchanged. docs/elements.md lists the faults.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, io, jit
from ufl.algorithms.analysis import extract_arguments, extract_coefficients

from dolfinx_cr.upstream import operators
from dolfinx_cr.upstream.constants import require_no_filled
from dolfinx_cr.upstream.elements import (
    NO_POINT_SUPPORTS,
    changes_sign,
    component_of_entry,
    is_nonconforming,
)
from dolfinx_cr.upstream.objects import is_joined, require_sound_data

_NODAL = "Use the default basis='nodal', which changes no sign"


def _is_cr(function: Any) -> bool:
    return isinstance(function, fem.Function) and is_nonconforming(function.function_space.element)


def _is_signed_block(function: Any) -> bool:
    return (
        _is_cr(function)
        and function.ufl_element().block_size > 1
        and changes_sign(function.function_space.element)
    )


def _is_symmetric_cr(function: Any) -> bool:
    return _is_cr(function) and function.ufl_element().is_symmetric


def _entries(function: fem.Function) -> list[fem.Function]:
    """Return the scalar function of each entry of a blocked one."""
    return [function.sub(int(index)) for index in component_of_entry(function.ufl_element())]


def _targets(function: fem.Function) -> Iterator[tuple[int, fem.Function]]:
    """Yield each component of a blocked function with its last entry, as DOLFINx takes it."""
    last = {int(c): entry for entry, c in enumerate(component_of_entry(function.ufl_element()))}
    return ((entry, function.sub(component)) for component, entry in last.items())


def _all_cells(mesh: Any) -> np.ndarray:
    index_map = mesh.topology.index_map(mesh.topology.dim)
    return np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)


def _values(function: fem.Function, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return a blocked CR function at reference points of cells, (entries, cells × points)."""
    V, element = function.function_space, function.ufl_element()
    V.mesh.topology.create_entity_permutations()
    local = function.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[cells]].ravel()
    if len(cells) and changes_sign(V.element):
        reversals = V.mesh.topology.get_cell_permutation_info()[cells]
        V.sub(0).element.Tt_apply(local, reversals, element.block_size)
    basis = element.sub_elements[0].tabulate(0, points)[0]
    values = basis @ local.reshape(len(cells), basis.shape[1], element.block_size)
    return np.ascontiguousarray(
        values.reshape(-1, element.block_size).T[component_of_entry(element)]
    )


def _require_same_shape(target: fem.Function, source: Any) -> None:
    if target.ufl_shape != tuple(source):
        raise ValueError(f"Cannot interpolate shape {tuple(source)} into {target.ufl_shape}.")


def _eval(original: Callable[..., Any], self: Any, *args: Any, **named: Any) -> Any:
    # DOLFINx transforms the scalar basis as if it were blocked, and writes past its buffer.
    if not _is_signed_block(self):
        return original(self, *args, **named)

    def by_entry(x: Any, cells: Any, u: Any = None, *rest: Any, **options: Any) -> Any:
        parts = [original(entry, x, cells, None, *rest, **options) for entry in _entries(self)]
        values = np.concatenate(parts, axis=-1)
        if u is not None:
            u[...] = values
        return values

    return by_entry(*args, **named)


def _interpolate(
    original: Callable[..., None], self: Any, u0: Any, cells0: Any = None, cells1: Any = None
) -> None:
    # DOLFINx overruns the same buffer if the target has a Piola map. It takes symmetric tensors
    # only from point values or from their like.
    require_no_filled([u0] if isinstance(u0, fem.Function) and cells0 is None else [])
    is_blocked = self.ufl_element().block_size > 1
    is_symmetric = _is_symmetric_cr(self) or _is_symmetric_cr(u0)
    is_function = isinstance(u0, fem.Function)
    if not (is_symmetric or (_is_signed_block(u0) and not is_blocked)):
        return original(self, u0, cells0, cells1)
    if is_function:
        _require_same_shape(self, u0.ufl_shape)
    if is_function and is_blocked and u0.ufl_element().block_size > 1:
        sources = _entries(u0)
        for entry, target in _targets(self):
            original(target, sources[entry], cells0, cells1)
        return None

    V = self.function_space
    points = V.element.interpolation_points
    cells0 = _all_cells(V.mesh) if cells0 is None else np.asarray(cells0, dtype=np.int32)
    cells1 = cells0 if cells1 is None else cells1
    if _is_cr(u0):
        return original(self, lambda x: _values(u0, points, cells0), cells1)
    if is_function:
        raise NotImplementedError(
            "DOLFINx 0.11 cannot interpolate this element into a symmetric CR space. "
            "Use dolfinx_cr.interpolate."
        )
    if isinstance(u0, fem.Expression):
        _require_same_shape(self, u0.value_shape)
        if u0.X().shape != points.shape or not np.allclose(u0.X(), points):
            raise ValueError("Create the Expression at the space's element.interpolation_points.")
        meshes = [domain.ufl_cargo() for domain in ufl.domain.extract_domains(u0.ufl_expression)]
        source = dolfinx.mesh.Mesh(meshes[0], None) if meshes else V.mesh
        values = u0.eval(source, cells0).reshape(-1, u0.value_size).T
        u0, cells0 = (lambda x: values), cells1
    for entry, target in _targets(self):
        original(target, lambda x, entry=entry: np.array(np.asarray(u0(x))[entry]), cells0)
    return None


def _interpolate_nonmatching(
    original: Callable[..., None], self: Any, u0: Any, *args: Any, **named: Any
) -> None:
    if _is_symmetric_cr(self) and u0.ufl_element().block_size > 1:
        _require_same_shape(self, u0.ufl_shape)
        sources = _entries(u0)
        for entry, target in _targets(self):
            original(target, sources[entry], *args, **named)
        return
    if _is_signed_block(u0):
        degree, shape = u0.ufl_element().embedded_superdegree, u0.ufl_shape
        space = fem.functionspace(u0.function_space.mesh, ("DG", degree, shape))
        source, u0 = u0, fem.Function(space, dtype=u0.dtype)
        u0.interpolate(source)
    original(self, u0, *args, **named)


def _loses_permutations(V: fem.FunctionSpace) -> bool:
    """Return whether DOLFINx collapses a space to one that ignores the directions of edges."""
    is_unrolled = V.dofmap.index_map_bs == 1 and V.ufl_element().block_size > 1
    if not (is_unrolled and is_nonconforming(V.element)) or changes_sign(V.element):
        return False
    return not V.element.basix_element.dof_transformations_are_identity


def _collapse_space(original: Callable[..., Any], self: fem.FunctionSpace) -> Any:
    if not _loses_permutations(self):
        return original(self)
    V = fem.functionspace(self.mesh, self.ufl_element())
    index_map, size = V.dofmap.index_map, V.dofmap.bs
    sources = np.empty((index_map.size_local + index_map.num_ghosts, size), dtype=np.int32)
    sources[V.dofmap.list] = self.dofmap.list.reshape(*V.dofmap.list.shape, size)
    return V, [sources.ravel()]


def _collapse_function(original: Callable[..., Any], self: fem.Function) -> fem.Function:
    if not _loses_permutations(self.function_space):
        return original(self)
    V, (sources,) = self.function_space.collapse()
    result = fem.Function(V, dtype=self.dtype)
    result.x.array[:] = self.x.array[sources]
    return result


def _parts(element: Any, offset: int = 0) -> Iterator[tuple[Any, int]]:
    """Yield the parts of a mixed element, each with the position of its first function."""
    if not element.is_mixed:
        yield element, offset
        return
    for part in element.sub_elements:
        yield from _parts(part, offset)
        offset += part.dim


def _require_safe_columns(trial: Any, rows: int) -> None:
    """Raise if DOLFINx would misplace the signs of the columns (FEniCS/dolfinx issue 4294)."""
    for part, offset in _parts(trial):
        # For a scalar part, Basix's rounding of the row length hides the fault in tall matrices.
        room = 0 if part.block_size > 1 else max(rows - part.embedded_superdegree, 0)
        if changes_sign(part) and offset > room:
            raise NotImplementedError(
                "DOLFINx 0.11 assembles a wrong matrix for this mixed trial space, where a CR "
                f"element of degree 3 or more follows another element. {_NODAL}. Or put a vector "
                "CR element first in mixed_element, or use separate spaces in a "
                "ufl.MixedFunctionSpace."
            )


def _compile(
    checks: Sequence[Callable[[ufl.Form], None]],
    original: Callable[..., Any],
    comm: Any,
    ufl_object: Any,
    *args: Any,
    **named: Any,
) -> Any:
    if isinstance(ufl_object, ufl.Form) and len(ufl_object.arguments()) == 2:
        if any(getattr(i.metadata(), "role", None) == "data" for i in ufl_object.integrals()):
            # UFL would report a mismatch of arities, which does not name the cause.
            raise ValueError(
                "This bilinear form also has linear terms, with the Dirichlet data of its edge "
                "terms. Write a, L = stabilized([a, L], bcs), or split it with ufl.system."
            )
        test, trial = (argument.ufl_element() for argument in ufl_object.arguments())
        options = named.get("form_compiler_options") or (args[0] if args else None) or {}
        if options.get("part") == "diagonal" and any(changes_sign(p) for p, _ in _parts(test)):
            raise NotImplementedError(
                "DOLFINx 0.11 gives wrong signs to the diagonal of a CR element of degree 3 or "
                f"more. {_NODAL}, or take the diagonal of the assembled matrix."
            )
        _require_safe_columns(trial, test.dim)
    elif isinstance(ufl_object, tuple) and isinstance(ufl_object[0], ufl.core.expr.Expr):
        expression, points = ufl_object
        functions = (w for w in extract_coefficients(expression) if isinstance(w, fem.Function))
        # An expression may be made by one rank alone.
        require_no_filled(w for w in functions if w.function_space.mesh.comm.size == comm.size)
        for argument in extract_arguments(expression):
            rows = len(points) * int(np.prod(expression.ufl_shape))
            _require_safe_columns(argument.ufl_element(), rows)
    if isinstance(ufl_object, ufl.Form):
        for check in checks:
            check(ufl_object)
    # DOLFINx compiles on rank 0 alone, but our flags name the processor. So each kind needs a rank.
    flags = comm.allgather(str((named.get("jit_options") or {}).get("cffi_extra_compile_args")))
    if len(set(flags)) == 1:
        return original(comm, ufl_object, *args, **named)
    alike = comm.Split(flags.index(flags[comm.rank]))
    try:
        return original(alike, ufl_object, *args, **named)
    finally:
        alike.Free()


def _write(original: Callable[..., Any], *args: Any, **named: Any) -> Any:
    # The writers take any element of point values for a Lagrange one.
    for argument in (*args, *named.values()):
        if any(map(_is_cr, argument if isinstance(argument, list | tuple) else [argument])):
            raise NotImplementedError(
                "DOLFINx writes only Lagrange functions. Use dolfinx_cr.write or "
                "dolfinx_cr.TimeSeries, or write dolfinx_cr.to_dg(uh)."
            )
    return original(*args, **named)


def _coordinates(original: Callable[..., Any], V: Any, *args: Any, **named: Any) -> Any:
    for space in V if isinstance(V, list | tuple) else [V]:
        if is_nonconforming(space.element) and not space.element.interpolation_ident:
            raise NotImplementedError(
                "The unknowns of this CR element are not values at points, so they have no "
                "coordinates. Use dolfinx_cr.dirichletbc with facets=, or dolfinx_cr.evaluate, or "
                f"on triangles the default basis at an odd degree.{NO_POINT_SUPPORTS}"
            )
    return original(V, *args, **named)


def _functionspace(original: Callable[..., Any], mesh: Any, element: Any, **named: Any) -> Any:
    # DOLFINx would say only that two cells do not match.
    parts = _parts(element) if isinstance(element, ufl.AbstractFiniteElement) else ()
    if any(is_nonconforming(part) and part.cell != mesh.ufl_cell() for part, _ in parts):
        raise ValueError(
            f"The CR element is for a {element.cell}, but each cell of the mesh is a "
            f"{mesh.ufl_cell()}. Pass cell=mesh.basix_cell() to dolfinx_cr.element."
        )
    return original(mesh, element, **named)


def _locate(
    original: Callable[..., Any], V: Any, entity_dim: int, entities: Any, remote: bool = True
) -> Any:
    # DOLFINx would return no unknowns, and a condition on them would do nothing.
    space = V[0] if isinstance(V, list | tuple) else V
    is_bare = is_nonconforming(space.element) and entity_dim < space.mesh.topology.dim - 1
    if is_bare and (space.mesh.comm.allreduce(len(entities)) if remote else len(entities)):
        raise ValueError(f"These entities hold no unknowns.{NO_POINT_SUPPORTS}")
    return original(V, entity_dim, entities, remote)


def _pack(original: Callable[..., Any], form: Any) -> Any:
    require_no_filled(form.coefficients)
    return original(form)


def _condition(original: Callable[..., None], self: Any, *args: Any, **named: Any) -> None:
    original(self, *args, **named)
    require_no_filled([self._cpp_object.value])  # A subclass may not have its `g` yet.


def _lift(original: Callable[..., None], b: Any, a: Any, bcs: Any, *args: Any) -> None:
    for bc in itertools.chain(*bcs):
        require_sound_data(bc)
    original(b, a, bcs, *args)


def _dirichletbc(original: Callable[..., Any], value: Any, dofs: Any, V: Any = None) -> Any:
    # DOLFINx would name no remedy.
    has_moments = (
        V is not None and is_nonconforming(V.element) and not V.element.interpolation_ident
    )
    if has_moments and not isinstance(value, fem.Function):
        raise NotImplementedError(
            "The unknowns of this CR element are not values at points, so DOLFINx cannot give them "
            "a constant. Use dolfinx_cr.dirichletbc(value, V, facets=facets)."
        )
    return original(value, dofs, V)


def _transfer(original: Callable[..., Any], *args: Any, **named: Any) -> Any:
    # DOLFINx would carry only one tag of each entity, and so cut the groups that overlap.
    tags, *others = inspect.signature(original).bind(*args, **named).args
    if not hasattr(tags, "layers"):
        return original(tags, *others)
    return type(tags)([original(layer, *others) for layer in tags.layers])


def _refine(original: Callable[..., Any], mesh: Any, *args: Any, **named: Any) -> Any:
    # DOLFINx would put the midpoints of the edges at the seam in the middle of the domain.
    if is_joined(mesh):
        raise NotImplementedError(
            "DOLFINx cannot refine a periodic mesh. Refine the plain one, and then call "
            "dolfinx_cr.periodic_mesh."
        )
    # It would take the nodes of the edges for vertices, and write past its arrays.
    if (
        mesh.topology.cell_type.name in ("triangle", "tetrahedron")
        and mesh.geometry.cmaps[0].degree > 1
    ):
        raise NotImplementedError("DOLFINx cannot refine curved cells. Use dolfinx_cr.refine.")
    return original(mesh, *args, **named)


def wrap(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    """Route the calls of a function through a wrapper, which gets the original first."""
    original = getattr(owner, name)

    @functools.wraps(original)
    def wrapped(*args: Any, **named: Any) -> Any:
        return wrapper(original, *args, **named)

    setattr(owner, name, wrapped)


def install(*checks: Callable[[ufl.Form], None]) -> None:
    """Wrap the functions of DOLFINx that have the faults. The checks get each form."""
    wrap(fem.Function, "eval", _eval)
    wrap(fem.Function, "interpolate", _interpolate)
    wrap(fem.Function, "interpolate_nonmatching", _interpolate_nonmatching)
    wrap(fem.Function, "collapse", _collapse_function)
    wrap(fem.FunctionSpace, "collapse", _collapse_space)
    wrap(jit, "ffcx_jit", functools.partial(_compile, checks))
    wrap(fem.FunctionSpace, "tabulate_dof_coordinates", _coordinates)
    wrap(fem, "functionspace", _functionspace)
    wrap(fem, "dirichletbc", _dirichletbc)
    wrap(dolfinx.mesh, "transfer_meshtag", _transfer)
    wrap(dolfinx.mesh, "transfer_meshtags_to_submesh", _transfer)
    wrap(io.XDMFFile, "write_function", _write)
    wrap(io.VTKFile, "write_function", _write)
    if dolfinx.has_adios2:
        wrap(io.VTXWriter, "__init__", _write)
    # The public functions look these up at each call, so names imported earlier are covered too.
    wrap(dolfinx.cpp.fem, "locate_dofs_geometrical", _coordinates)
    wrap(dolfinx.cpp.fem, "locate_dofs_topological", _locate)
    wrap(fem.assemble, "_pack_coefficients", _pack)
    wrap(fem.petsc, "_apply_lifting", _lift)
    wrap(fem.DirichletBC, "__init__", _condition)
    wrap(dolfinx.cpp.refinement, "refine", _refine)
    wrap(dolfinx.mesh, "_uniform_refine", _refine)
    for module in (fem.utils, fem.petsc):
        wrap(module, "_discrete_gradient", operators.discrete_gradient)
        wrap(module, "_interpolation_matrix", operators.interpolation_matrix)
