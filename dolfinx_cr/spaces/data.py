"""User data, in any accepted form, as a UFL expression and as values at points."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_type
from ufl.checks import is_cellwise_constant
from ufl.utils.sorting import sorted_by_count

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.standard import field
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.submesh import parent_cells
from dolfinx_cr.mesh.topology import facets_of, space_dimension
from dolfinx_cr.spaces.numpy_formulas import numpy_formula
from dolfinx_cr.spaces.quadrature import with_polynomials
from dolfinx_cr.upstream.constants import require_no_filled
from dolfinx_cr.upstream.objects import constant_on, mesh_of

#: A number, a tuple, a `Constant`, a `Function`, a UFL expression or a NumPy callable of x.
Value = Any

#: By default FFCx rounds basis values within 1e-6 of ±1 or 1e-9 of 0, which limits the accuracy.
COMPILER_OPTIONS = {"table_rtol": 1e-13, "table_atol": 1e-12}

_POINTS_PER_BATCH = 2**15


def scalar_type(mesh: Mesh) -> np.dtype:
    """Return the type of function values: real or complex as in PETSc, as precise as the mesh."""
    is_complex = np.issubdtype(dolfinx.default_scalar_type, np.complexfloating)
    return np.result_type(mesh.geometry.x.dtype, np.complex64 if is_complex else np.float32)


def compiled(form: Any, mesh: Mesh) -> Any:
    """Compile UFL forms for a mesh."""
    return fem.form(form, dtype=scalar_type(mesh), form_compiler_options=dict(COMPILER_OPTIONS))


def cell_integrals(form: ufl.Form, mesh: Mesh) -> np.ndarray:
    """Assemble a form that is linear in `cell_test_function`, and return it by owned cell."""
    vector = fem.assemble_vector(compiled(form, mesh))
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    cells = form.arguments()[0].ufl_function_space().dofmap.list[:, 0]
    return vector.array[cells[: facets_of(mesh).owned_cells]]


def cell_test_function(mesh: Mesh) -> ufl.Argument:
    """Return the test function that splits an integral by cell."""
    return ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))


def cell_function(mesh: Mesh, values: np.ndarray) -> fem.Function:
    """Return the DG0 function with the given values on the owned cells."""
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)), dtype=scalar_type(mesh))
    function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


def batches(cells: np.ndarray, points_per_cell: int) -> Iterator[slice]:
    """Yield slices of the cells whose point values fit in the processor's cache."""
    step = max(1, _POINTS_PER_BATCH // points_per_cell)
    return (slice(start, start + step) for start in range(0, len(cells), step))


class Data:
    """A field that a user gave.

    Constants and functions stay linked, so later changes to them count. The `sampler` methods are
    collective because they may compile code; the functions that they return are not.
    """

    def __init__(
        self, value: Value, mesh: Mesh, name: str, shape: tuple[int, ...] | None, degree: int
    ) -> None:
        """Check and wrap a value.

        Args:
            value: The data. A scalar is repeated to fill the shape.
            mesh: The mesh on which it is used.
            name: What error messages call it.
            shape: The shape that it must have, or None for a scalar or a tensor such as κ.
            degree: The degree of the piecewise polynomial that stands for a callable in forms.
        """
        self.mesh, self.name, self.degree = mesh, name, degree
        self.dimension: int = mesh.topology.dim
        self.dtype = scalar_type(mesh)
        self.is_callable = callable(value) and not isinstance(value, ufl.core.expr.Expr)
        #: Whether it was given as plain numbers, which cannot change.
        self.is_literal = not (self.is_callable or _holds_ufl(value))
        self._expressions: dict[tuple[Any, bytes], fem.Expression] = {}
        with parallel.collective_errors(mesh.comm):
            self.value = value if self.is_callable else self._as_ufl(value)
            given = self._callable_shape(shape) if self.is_callable else self.value.ufl_shape
        if shape is None:
            shape = max(mesh.comm.allgather(given))
            size = space_dimension(mesh)
            if shape not in ((), (size, size)):
                raise ValueError(
                    f"{name} must be a scalar or a {size} x {size} tensor, got shape {shape}."
                )
        elif given not in ((), shape):
            raise ValueError(f"{name} must have shape {shape}, got shape {given}.")
        self.shape: tuple[int, ...] = shape
        if not self.is_callable and given != shape:
            self.value = tensor([self.value] * int(np.prod(shape)), shape)
        self.require_no_filled()

    def require_no_filled(self) -> None:
        """Raise if it reads a function that is filled in the wrong way. This is collective."""
        require_no_filled(self._functions)

    def _as_ufl(self, value: Value) -> ufl.core.expr.Expr:
        if isinstance(value, tuple | list) and _holds_ufl(value):
            value = ufl.as_tensor(value)
        if isinstance(value, ufl.core.expr.Expr):
            if extract_arguments(value):
                raise ValueError(f"{self.name} must not contain a trial or test function.")
            value = self._on_own_mesh(value)
            domains = ufl.domain.extract_domains(value)
            if any(domain != self.mesh.ufl_domain() for domain in domains):
                raise ValueError(
                    f"{self.name} lives on another mesh. Carry a Function to a refinement of its "
                    "mesh with dolfinx_cr.interpolate, and to others with interpolate_nonmatching."
                )
            if domains:
                return field(with_polynomials(value))
            entries = [value((), component=index) for index in np.ndindex(value.ufl_shape)]
            value = np.reshape(entries, value.ufl_shape)
        return fem.Constant(self.mesh, self._numbers(value).copy())

    def _on_own_mesh(self, value: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Return an expression with the constants of any mesh, and a parent's x, on this one."""
        own, changes = self.mesh.ufl_domain(), {}
        for constant in sorted_by_count(extract_type(value, fem.Constant)):
            if constant.ufl_domain() != own:
                changes[constant] = constant_on(self.mesh, constant)
        for x in extract_type(value, ufl.SpatialCoordinate):
            domain = ufl.domain.extract_unique_domain(x)
            if domain != own and parent_cells(self.mesh, mesh_of(domain)) is not None:
                changes[x] = ufl.SpatialCoordinate(self.mesh)
        return ufl.replace(value, changes) if changes else value

    def _numbers(self, value: Value) -> np.ndarray:
        """Return finite numbers of the right type, or raise."""
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError(
                f"{self.name} must be a number, a tuple, a Constant, a Function, a UFL expression "
                f"or a callable of x that returns numbers; got {value!r}."
            )
        if array.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"{self.name} is complex. Use the complex build of DOLFINx.")
        if not np.isfinite(array).all():
            raise ValueError(f"{self.name} must be finite, but it has NaN or infinite values.")
        return array.astype(self.dtype, copy=False)

    def _callable_shape(self, shape: tuple[int, ...] | None) -> tuple[int, ...]:
        cells = np.arange(len(self.mesh.geometry.dofmaps[0][:1]))
        if shape is not None or len(cells) == 0:
            return ()
        points = simplices.cell_rule(5, self.dimension)[0]
        result = self.value(geometry.physical_points(self.mesh, points, cells)[:, 0])
        rows = np.size(_stacked(result, len(points))) // len(points)
        return {1: (), 4: (2, 2), 9: (3, 3)}.get(rows, (rows,))

    def _call(self, points: np.ndarray) -> np.ndarray:
        """Evaluate a callable at points (3, cells, n), giving (cells, n, *shape)."""
        count, size = points[0].size, int(np.prod(self.shape))
        if count == 0:
            return np.zeros((*points.shape[1:], *self.shape), dtype=self.dtype)
        values = self._numbers(_stacked(self.value(points.reshape(3, -1)), count))
        if values.shape[-1] != count or values.size not in (count, size * count):
            raise ValueError(
                f"{self.name} must return shape {(*self.shape, count)} for points x of shape "
                f"(3, {count}), but it returned shape {values.shape}."
            )
        values = np.broadcast_to(values.reshape(-1, count), (size, count))
        return values.T.reshape(*points.shape[1:], *self.shape)

    @property
    def is_cellwise_constant(self) -> bool:
        """Whether the data is constant in each cell by construction."""
        return not self.is_callable and bool(is_cellwise_constant(self.value))

    @property
    def is_zero(self) -> bool:
        """Whether the data is made of constants that are zero at present."""
        if self.is_callable:
            return False
        parts = (
            self.value.ufl_operands
            if isinstance(self.value, ufl.classes.ListTensor)
            else [self.value]
        )
        return all(isinstance(part, fem.Constant) and not part.value.any() for part in parts)

    def quadrature_degree(self, test_degree: int) -> int:
        """Return the degree of a rule that integrates the data against a polynomial."""
        if self.is_callable:
            return 2 * test_degree + 2
        if self.is_cellwise_constant:
            return test_degree
        has_derivatives = extract_type(self.value, ufl.classes.Derivative)
        value = expand_derivatives(self.value) if has_derivatives else self.value
        estimate = estimate_total_polynomial_degree(value)
        return test_degree + min(max(estimate, test_degree), test_degree + 20)

    def _expression(self, points: np.ndarray) -> fem.Expression:
        key = points.shape, points.tobytes()
        if key not in self._expressions:
            # DOLFINx refuses an expression that simplifies to one without x, such as the Laplacian
            # of a quadratic. A zero that the compiler cannot see through keeps x in it.
            zero = fem.Constant(self.mesh, self.dtype.type(0)) * ufl.SpatialCoordinate(self.mesh)[0]
            self._expressions[key] = fem.Expression(
                tensor([entry + zero for entry in components(self.value)], self.shape),
                points.astype(self.mesh.geometry.x.dtype),
                comm=self.mesh.comm,
                dtype=self.dtype,
                form_compiler_options=dict(COMPILER_OPTIONS),
            )
        return self._expressions[key]

    def _constant(self, *leading: int) -> np.ndarray:
        return np.broadcast_to(self._numbers(self.value.value), (*leading, *self.shape))

    def cell_sampler(self, points: np.ndarray) -> Any:
        """Return a function from cells to values at reference points, (cells, points, *shape)."""
        if self.is_callable:
            return lambda cells: self._call(geometry.physical_points(self.mesh, points, cells))
        if isinstance(self.value, fem.Constant):
            return lambda cells: self._constant(len(cells), len(points))
        # On the facets x must be rounded as in forms, or a formula such as sqrt(x) may turn NaN.
        is_inside = min(points.min(initial=1), 1 - points.sum(axis=1).max(initial=0)) > 1e-6
        if is_inside and self._formulas:
            return functools.partial(self._evaluate_formulas, points)
        if extract_coefficients(self.value):
            self.mesh.topology.create_entity_permutations()
        expression = self._expression(points)
        return functools.partial(self._evaluated, expression)

    def _evaluated(self, expression: fem.Expression, entities: np.ndarray) -> np.ndarray:
        return self._numbers(expression.eval(self.mesh, entities))

    @functools.cached_property
    def _functions(self) -> Sequence[fem.Function]:
        return () if self.is_callable else extract_coefficients(self.value)

    @functools.cached_property
    def _formulas(self) -> list[Any]:
        """The entries as NumPy functions of x, if all are simple enough for that."""
        formulas = list(map(numpy_formula, components(self.value)))
        return formulas if self.dtype == np.float64 and all(formulas) else []

    def _evaluate_formulas(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        x = geometry.physical_points(self.mesh, points, cells)
        values = np.empty((len(cells), len(points), len(self._formulas)))
        for index, formula in enumerate(self._formulas):
            values[:, :, index] = formula(x)
        return self._numbers(values.reshape(len(cells), len(points), *self.shape))

    def facet_sampler(self, points: np.ndarray) -> Any:
        """Return a function from sides to values, (sides, points, *shape).

        The points are those of the reference facet, whose vertices are in the global order. On an
        edge they may be given as parameters in [0, 1].
        """
        facets, points = facets_of(self.mesh), points.reshape(len(points), -1)
        if isinstance(self.value, fem.Constant):
            return lambda sides: self._constant(len(sides), len(points))
        if not self.is_callable:
            self.mesh.topology.create_entity_permutations()
            expression = self._expression(points)
            return lambda sides: self._evaluated(
                expression, np.column_stack(facets.cells_and_places(sides))
            )
        reference = simplices.on_facets(points)

        def sample(sides: np.ndarray) -> np.ndarray:
            cells, local = facets.cells_and_places(sides)
            kinds = local * reference.shape[1] + facets.orientation[cells, local]
            x = np.empty((3, len(sides), len(points)))
            for kind in np.unique(kinds).tolist():
                own = reference[divmod(kind, reference.shape[1])]
                x[:, kinds == kind] = geometry.physical_points(self.mesh, own, cells[kinds == kind])
            return self._call(x)

        return sample

    def at_points(self, points: np.ndarray) -> np.ndarray:
        """Return the values at reference points of every owned cell."""
        sample = self.cell_sampler(points)
        with parallel.collective_errors(self.mesh.comm):
            values = sample(np.arange(facets_of(self.mesh).owned_cells, dtype=np.int32))
        return values

    def require_finite(self) -> None:
        """Raise on every rank if the data is NaN or infinite inside a cell."""
        self.at_points(simplices.cell_rule(2, self.dimension)[0])

    @functools.cached_property
    def expression(self) -> ufl.core.expr.Expr:
        """The data in UFL. A callable becomes its L2 projection, cell by cell."""
        if not self.is_callable:
            return self.value
        element = basix.ufl.element(
            "DG",
            self.mesh.basix_cell(),
            self.degree,
            basix.LagrangeVariant.legendre,
            shape=self.shape,
            dtype=self.mesh.geometry.x.dtype,
        )
        function = fem.Function(fem.functionspace(self.mesh, element), dtype=self.dtype)
        self._project(function)
        return function

    def update(self) -> None:
        """Evaluate a callable again, if a form uses it."""
        if self.is_callable and "expression" in vars(self):
            self._project(self.expression)

    def _project(self, function: fem.Function) -> None:
        cells = np.arange(len(function.function_space.dofmap.list))
        _set_cells(function, cells, self.projection(cells))

    def projection(self, cells: np.ndarray) -> np.ndarray:
        """Return the present L2 projection in some cells, (cells, polynomials, entries)."""
        points, weights = simplices.cell_rule(self.quadrature_degree(self.degree), self.dimension)
        matrix = simplices.orthonormal(self.degree, points) * weights
        result = np.empty((len(cells), len(matrix), int(np.prod(self.shape))), dtype=self.dtype)
        sample = self.cell_sampler(points)
        with parallel.collective_errors(self.mesh.comm):
            for batch in batches(cells, len(points)):
                values = sample(cells[batch]).reshape(len(cells[batch]), len(points), -1)
                result[batch] = self._limited(matrix @ values)
        return result

    def set_projection(self, cells: np.ndarray, coefficients: np.ndarray) -> None:
        """Give the `expression` of a callable an earlier `projection` in some cells."""
        _set_cells(self.expression, cells, coefficients)

    def arrays(self) -> list[np.ndarray]:
        """Return the arrays of the constants and functions that the data reads."""
        if self.is_callable:
            return []
        constants = sorted_by_count(extract_type(self.value, fem.Constant))
        return [c.value for c in constants] + [w.x.array for w in extract_coefficients(self.value)]

    def _limited(self, coefficients: np.ndarray) -> np.ndarray:
        """Let subclasses correct a projection, given as (cells, polynomials, components)."""
        return coefficients


def _set_cells(function: fem.Function, cells: np.ndarray, coefficients: np.ndarray) -> None:
    dofs = function.function_space.dofmap.list[cells]
    function.x.array.reshape(-1, coefficients.shape[2])[dofs] = coefficients


def is_on_other_mesh(value: Value, mesh: Mesh) -> bool:
    """Return whether a value is a UFL expression that reads functions on another mesh."""
    functions = extract_coefficients(value) if isinstance(value, ufl.core.expr.Expr) else ()
    return any(w.ufl_function_space().ufl_domain() != mesh.ufl_domain() for w in functions)


def _holds_ufl(value: Value) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_holds_ufl, value))
    return isinstance(value, ufl.core.expr.Expr)


def _stacked(result: Value, count: int) -> np.ndarray:
    """Return a callable's result as an array. Plain numbers in it stand for all points."""
    if isinstance(result, tuple | list) and len(result) != count:
        return np.array([_stacked(entry, count) for entry in result])
    return np.full(count, result) if np.ndim(result) == 0 else np.asarray(result)


def _nested(entries: list[Any], shape: tuple[int, ...]) -> Any:
    """Arrange a flat list as nested lists of the given shape."""
    if not shape:
        return entries[0]
    step = len(entries) // shape[0]
    return [_nested(entries[i * step : (i + 1) * step], shape[1:]) for i in range(shape[0])]


def tensor(entries: list[Any], shape: tuple[int, ...]) -> ufl.core.expr.Expr:
    """Return the UFL tensor with the given entries, in row-major order."""
    return ufl.as_tensor(_nested(entries, shape)) if shape else ufl.as_ufl(entries[0])


def components(expression: ufl.core.expr.Expr) -> list[ufl.core.expr.Expr]:
    """Return the scalar entries of a UFL tensor, in row-major order."""
    shape = expression.ufl_shape
    return [expression[index] for index in np.ndindex(shape)] if shape else [expression]
