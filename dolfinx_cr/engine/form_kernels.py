"""Running a form's compiled kernels on chosen cells and facets, with chosen arguments."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, jit

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.kernels.build import FOLDERS, accepts, native_flags
from dolfinx_cr.engine.petsc import WIDTH, as_reals
from dolfinx_cr.forms import measures
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.data import COMPILER_OPTIONS
from dolfinx_cr.spaces.layout import Layout
from dolfinx_cr.upstream.integrals import CompiledForm, Integral

#: The keyword arguments of `dolfinx.fem.form`.
Compiler = Mapping[str, Any]

#: The kinds of integrals whose tensors belong to one cell.
OF_ONE_CELL = "cell", "exterior_facet", "ridge", "vertex"
#: A lower degree gets kernels of its own if that saves this many operations, a part of a second.
WORTH_COMPILING = 1e9
#: The numbers in the tensors that are made at once. They stay in the processor's cache.
_CHUNK = 2**17


def compiler_settings(
    form_compiler_options: Any = None, jit_options: Any = None, entity_maps: Any = None
) -> Compiler:
    """Return a user's settings for compiling forms on top of ours."""
    flags = ["-O3", "-g0", "-fno-math-errno", *native_flags()]
    # Otherwise each complex product has a branch for infinities, which slows the compiler too.
    if WIDTH == 2 and accepts("-fcx-fortran-rules"):
        flags.append("-fcx-fortran-rules")
    key = "cffi_extra_compile_args"
    if (configured := jit.get_options()[key]) != jit.DOLFINX_DEFAULT_JIT_OPTIONS[key][0]:
        flags = configured
    if folder := (jit_options or {}).get("cache_dir"):
        FOLDERS[Path(folder)] = None
    return {
        "form_compiler_options": COMPILER_OPTIONS | (form_compiler_options or {}),
        "jit_options": {key: flags} | (jit_options or {}),
        "entity_maps": entity_maps,
    }


def kernel_degrees(layout: Layout) -> np.ndarray:
    """Return for each degree that of the kernels which serve it. The q = 1 bases nest."""
    highest = layout.degrees.highest[: layout.facets.owned_cells]
    counts = parallel.total(layout.facets.comm, np.bincount(highest, minlength=layout.degree + 1))
    degrees = np.arange(layout.degree + 1)
    costs, chosen = (
        layout.size**2 * ((degrees + 1) * (degrees + 2) / 2) ** 3,
        np.full_like(degrees, layout.degree),
    )
    while True:
        served = [(degrees <= degree) & (chosen == chosen[degree]) for degree in degrees]
        savings = np.array(served) @ counts * (costs[chosen] - costs)
        if savings.max() < WORTH_COMPILING:
            return chosen
        chosen[served[savings.argmax()]] = savings.argmax()


def part_of(form: ufl.Form, *kinds: str) -> ufl.Form:
    """Return the integrals of some types."""
    return ufl.Form(
        [integral for integral in form.integrals() if integral.integral_type() in kinds]
    )


def why_not_plain(form: ufl.Form, V: fem.FunctionSpace) -> str:
    """Return why our own loops cannot run the kernels of a form on the mesh of a space, if so."""
    kinds = {integral.integral_type() for integral in form.integrals()}
    functions = (*form.arguments(), *form.coefficients())
    domains = [*(f.ufl_function_space().ufl_domain() for f in functions), *form.ufl_domains()]
    if not petsc.is_double_precision():
        return "PETSc does not have double precision"
    if not kinds <= {*OF_ONE_CELL, "interior_facet"}:
        return "the form has integrals of an unknown kind"
    return "" if all(domain == V.ufl_domain() for domain in domains) else "it spans several meshes"


def compile_with(
    form: ufl.Form, layout: Layout, elements: list[Any], compiler: Compiler
) -> CompiledForm:
    """Compile a form with other elements for its test and its trial function."""
    return CompiledForm(form, elements, layout.space.mesh, PETSc.ScalarType, compiler)


def entities_of(integral: Integral, layout: Layout) -> np.ndarray:
    """Return the entities of an integral, in DOLFINx's order of the two cells of a facet."""
    if integral.entities is not None:
        return integral.entities
    return measures.all_entities(layout.space.mesh, integral.kind.name)


def packed(form: CompiledForm, integrals: list[Integral], layout: Layout) -> list[Struct]:
    """Return the structures of some integrals, with the present values of their data."""
    geometry, constants = layout.space.mesh.geometry, as_reals(form.constants())
    orientation = layout.facets.orientation
    if layout.facets.dimension == 3 and any(i.entities.shape[1] == 4 for i in integrals):
        # FFCx numbers the six orientations of a face otherwise than we do.
        orientation = layout.space.mesh.topology.get_facet_permutations()
    return [
        Struct(
            "Integral",
            kernel=integral.address,
            width=integral.entities.shape[1],
            entities=integral.entities,
            stride=WIDTH * coefficients.shape[1],
            coefficients=as_reals(coefficients),
            constants=constants,
            nodes=geometry.dofmaps[0].shape[1],
            geometry=geometry.dofmaps[0],
            x=geometry.x,
            orientation=orientation,
        )
        for integral, coefficients in zip(integrals, form.coefficients(integrals), strict=True)
    ]


def chunks(count: int, width: int, multiple: int = 1) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield slices of some entities, each with zeros for their tensors, (entities, width)."""
    step = multiple * max(1, _CHUNK // (multiple * width))
    storage = np.empty((min(step, count), width), dtype=PETSc.ScalarType)
    for first in range(0, count, step):
        tensors = storage[: count - first]
        tensors.fill(0)
        yield slice(first, first + len(tensors)), tensors


class CellTensors:
    """The sums of a form's integrals that are `OF_ONE_CELL`, in each of some owned cells."""

    def __init__(self, form: CompiledForm | None, layout: Layout, cells: np.ndarray) -> None:
        self._form, self._layout = form, layout
        places = np.full(len(layout.facets.of_cell), -1)
        places[cells] = np.arange(len(cells))
        self._integrals, self._targets = [], []
        for integral in form.integrals if form else ():
            entities = entities_of(integral, layout)
            entities = entities[places[entities[:, 0]] >= 0]
            entities = entities[np.argsort(places[entities[:, 0]], kind="stable")]
            self._integrals.append(integral._replace(entities=entities))
            self._targets.append(places[entities[:, 0]])

    def pack(self) -> list[Struct]:
        """Return the present data of the integrals. This is collective."""
        return packed(self._form, self._integrals, self._layout) if self._form else []

    def add(self, kernels: Kernels, data: list[Struct], chunk: slice, tensors: np.ndarray) -> None:
        """Add the tensors of a slice of the cells to the start of the rows of an array."""
        for integral, targets in zip(data, self._targets, strict=True):
            first, end = np.searchsorted(targets, [chunk.start, chunk.stop])
            rows, reals = targets[first:end] - chunk.start, as_reals(tensors)
            kernels.tabulate(integral, first, len(rows), rows, reals.shape[1], reals)
