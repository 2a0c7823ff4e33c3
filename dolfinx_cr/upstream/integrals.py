"""The integrals of a form that FFCx has compiled, apart from DOLFINx's assemblers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx.cpp
import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import Mesh

#: The numbers that name one entity of each kind of integral.
WIDTHS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4, "vertex": 2, "ridge": 2}
_COMPILED: dict[str, tuple[Any, ...]] = {}


class Integral(NamedTuple):
    """One kernel, and where it is to run.

    Attributes:
        kind: Its type.
        address: The address of its `tabulate_tensor`.
        active: The numbers of the coefficients that it reads.
        entities: Rows of a cell, of a cell and a part, or of two such pairs. None means all.
    """

    kind: fem.IntegralType
    address: int
    active: np.ndarray
    entities: Any


def arrays_of_compiled(form: fem.Form) -> list[np.ndarray]:
    """Return the coordinates, constants and functions of a form that DOLFINx has compiled."""
    own = form._cpp_object
    values = [constant.value for constant in own.constants]
    return [own.mesh.geometry.x, *values, *(function.x.array for function in own.coefficients)]


def _places(chosen: Sequence[Any], among: Sequence[Any]) -> list[int]:
    return [list(map(id, among)).index(id(item)) for item in chosen]


class CompiledForm:
    """A form whose arguments need no function space of DOLFINx.

    Attributes:
        integrals: Its integrals.
    """

    def __init__(
        self,
        form: ufl.Form,
        elements: Sequence[Any],
        mesh: Mesh,
        dtype: Any,
        options: Mapping[str, Any],
    ) -> None:
        """Compile the form for these elements of its arguments, with DOLFINx's options."""
        self._mesh, self._dtype = mesh, np.dtype(dtype)
        compiler = {**options["form_compiler_options"], "scalar_type": dtype}
        # Only a miss pays for changing the arguments and for the signature of the result.
        key = repr((form.signature(), elements, compiler, options["jit_options"]))
        if not mesh.comm.allreduce(key in _COMPILED, op=MPI.LAND):
            changes = {
                old: ufl.Argument(
                    ufl.FunctionSpace(mesh.ufl_domain(), new), old.number(), old.part()
                )
                for old, new in zip(form.arguments(), elements, strict=True)
                if new != old.ufl_element()
            }
            changed = ufl.replace(form, changes) if changes else form
            # The guard in `workarounds` is against faults of the assemblers of DOLFINx.
            unguarded = jit.ffcx_jit.__wrapped__
            result = unguarded(mesh.comm, changed, compiler, options["jit_options"])
            read = [
                result[0].original_coefficient_positions[n]
                for n in range(result[0].num_coefficients)
            ]
            _COMPILED[key] = (
                *result[:2],
                _places([changed.coefficients()[n] for n in read], form.coefficients()),
                _places(changed.constants(), form.constants()),
            )
        compiled, self._module, positions, constants = _COMPILED[key]
        self._coefficients = [form.coefficients()[position]._cpp_object for position in positions]
        self._constants = [form.constants()[position] for position in constants]
        (tags,) = form.subdomain_data().values()
        self.integrals: list[Integral] = []
        for name, width in WIDTHS.items():
            kind = fem.IntegralType[name]
            places = range(*compiled.form_integral_offsets[kind.value : kind.value + 2])
            ids = [compiled.form_integral_ids[place] for place in places]
            given = [data for data in tags.get(name, []) if data is not None]
            if any(data is not given[0] for data in given):
                raise ValueError(f"The {name} integrals of a form must share their subdomain_data.")
            domains = dict(fem.forms.get_integration_domains(kind, (given or [None])[0], ids))
            for place, tag in zip(places, ids, strict=True):
                integral = compiled.form_integrals[place]
                kernel = getattr(integral, f"tabulate_tensor_{self._dtype.name}")
                active = [n for n in range(len(positions)) if integral.enabled_coefficients[n]]
                entities = np.asarray(domains.get(tag, ()), dtype=np.int32).reshape(-1, width)
                address = int(self._module.ffi.cast("uintptr_t", kernel))
                self.integrals.append(
                    Integral(
                        kind, address, np.array(active, np.int8), None if tag == -1 else entities
                    )
                )

    def constants(self) -> np.ndarray:
        """Return the present values of the constants, as the kernels take them."""
        values = [np.ravel(constant.value) for constant in self._constants]
        return np.concatenate([np.zeros(0), *values]).astype(self._dtype)

    def coefficients(self, integrals: Sequence[Integral]) -> list[np.ndarray]:
        """Return for each of some integrals the present coefficients, (entities, coefficients)."""
        packed = []
        for kind, address, active, entities in integrals:
            holder = fem.form_cpp_class(self._dtype)(
                spaces=[],
                integrals={kind: [(0, address, entities.ravel(), active)]},
                coefficients=self._coefficients,
                constants=[],
                need_permutation_data=False,
                entity_maps=[],
                mesh=self._mesh._cpp_object,
            )
            (values,) = dolfinx.cpp.fem.pack_coefficients(holder).values()
            packed.append(values.reshape(len(entities), values.size // max(len(entities), 1)))
        return packed
