"""Where the integrals of a form run, and rewriting forms for the limits of DOLFINx's measures.

DOLFINx takes one mesh for all integrals of a form, and one `subdomain_data` for each type.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.algorithms.analysis import extract_arguments, extract_type

from dolfinx_cr.forms import marks
from dolfinx_cr.forms.factors import arguments_of
from dolfinx_cr.forms.fields import has_cr_part
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.submesh import parent_cells
from dolfinx_cr.mesh.tags import require_tags_of
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.spaces.data import scalar_type
from dolfinx_cr.upstream.integrals import WIDTHS
from dolfinx_cr.upstream.objects import mesh_of


def is_tagged(integral: ufl.classes.Integral) -> bool:
    """Return whether an integral runs over tagged entities only."""
    return bool(integral.subdomain_id() != "everywhere")


def _tags_of(form: ufl.Form, model: ufl.classes.Integral) -> Any:
    """Return the `subdomain_data` that a form has for the mesh and the type of an integral."""
    given = form.subdomain_data().get(model.ufl_domain(), {}).get(model.integral_type(), [])
    return next((data for data in given if data is not None), None)


def has_clashing_tags(integrals: Sequence[ufl.classes.Integral]) -> bool:
    """Return whether two integrals of one type have different `subdomain_data`."""
    tagged = [integral for integral in integrals if integral.subdomain_data() is not None]
    pairs = {(integral.integral_type(), id(integral.subdomain_data())) for integral in tagged}
    return len(pairs) > len({kind for kind, _ in pairs})


def require_own_tags(form: ufl.Form) -> None:
    """Raise if a measure has the tags of another mesh, as those from before a refinement are."""
    for integral in form.integrals():
        if isinstance(tags := integral.subdomain_data(), MeshTags):
            require_tags_of(mesh_of(integral.ufl_domain()), tags)


def with_added(form: ufl.Form, integrals: Sequence[ufl.classes.Integral]) -> ufl.Form:
    """Return a form with further integrals. Untagged ones get its tags, as DOLFINx demands."""
    added = [
        integral
        if is_tagged(integral)
        else integral.reconstruct(subdomain_data=_tags_of(form, integral))
        for integral in integrals
    ]
    return ufl.Form([*form.integrals(), *added])


def with_tags_of(form: ufl.Form, integrals: Sequence[ufl.classes.Integral]) -> ufl.Form:
    """Return some integrals of a form as a form, with the tags that the others may have held."""
    return ufl.Form([i.reconstruct(subdomain_data=_tags_of(form, i)) for i in integrals])


def entities_of(integral: ufl.classes.Integral, form: ufl.Form) -> np.ndarray:
    """Return the entities of an integral of a form, one in each row, as DOLFINx lists them."""
    kind, mesh = integral.integral_type(), mesh_of(integral.ufl_domain())
    if is_tagged(integral):
        ids = np.ravel(integral.subdomain_id()).tolist()
        tags = integral.subdomain_data()
        tags = _tags_of(form, integral) if tags is None else tags
        found = dict(fem.forms.get_integration_domains(fem.IntegralType[kind], tags, ids))
        rows = [np.ravel(found.get(tag, ())) for tag in ids]
        return np.concatenate(rows).astype(np.int32).reshape(-1, WIDTHS[kind])
    return all_entities(mesh, kind)


def all_entities(mesh: Mesh, kind: str) -> np.ndarray:
    """Return the entities of an integral of some kind that names no tag."""
    if kind == "cell":
        return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)[
            :, None
        ]
    if kind in ("ridge", "vertex"):
        topology, dimension = mesh.topology, (mesh.topology.dim - 2) * (kind == "ridge")
        topology.create_connectivity(dimension, topology.dim)
        topology.create_connectivity(topology.dim, dimension)
        owned = np.arange(topology.index_map(dimension).size_local, dtype=np.int32)
        found = fem.compute_integration_domains(fem.IntegralType[kind], topology, owned)
        return found.reshape(-1, 2)
    return facets_of(mesh).integration_entities(kind == "interior_facet")


def edge_marks(integral: ufl.classes.Integral, form: ufl.Form, mesh: Mesh) -> np.ndarray:
    """Return whether a facet integral on a mesh runs over each local edge, on any rank."""
    edges, entities = facets_of(mesh), entities_of(integral, form)
    counts = np.bincount(edges.of_cell[entities[:, 0], entities[:, 1]], minlength=edges.count)
    return parallel.summed(edges.index_map, counts) > 0


def _with_entities(
    integrals: Sequence[ufl.classes.Integral], entities: Sequence[np.ndarray]
) -> list[ufl.classes.Integral]:
    """Return integrals of one type with new tags, each of which names some entities."""
    tags = [(tag, np.ravel(rows).astype(np.int32)) for tag, rows in enumerate(entities)]
    return [
        integral.reconstruct(subdomain_id=tag, subdomain_data=tags)
        for tag, integral in enumerate(integrals)
    ]


def with_vertex_means(form: ufl.Form) -> ufl.Form:
    """Return a form whose vertex integrals take the mean over the cells around each vertex.

    A CR function has one value for each of those cells. DOLFINx would take that of the cell which
    the partition happens to list first.
    """
    given = form.integrals_by_type("vertex")
    terminals = (*form.arguments(), *form.coefficients()) if given else ()
    is_done = all(marks.role(integral) == "vertex mean" for integral in given)
    if is_done or not any(has_cr_part(terminal.ufl_element()) for terminal in terminals):
        return form
    mesh = mesh_of(given[0].ufl_domain())
    edges = facets_of(mesh)
    corners = edges.vertices_of_cell[: edges.owned_cells]

    def count(vertices: np.ndarray) -> np.ndarray:
        local = np.bincount(vertices.ravel(), minlength=parallel.local_size(edges.vertex_map))
        return parallel.summed(edges.vertex_map, local)

    share = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), dtype=scalar_type(mesh))
    share.x.array[share.function_space.dofmap.list] = 1 / count(corners)[edges.vertices_of_cell]
    integrals, entities = [], []
    for integral in given:
        cells, local = entities_of(integral, form).T
        entities.append(np.argwhere(count(edges.vertices_of_cell[cells, local])[corners]))
        if marks.role(integral) != "vertex mean":
            integral = marks.marked(
                integral.reconstruct(share * integral.integrand()), "vertex mean"
            )
        integrals.append(integral)
    others = [integral for integral in form.integrals() if integral.integral_type() != "vertex"]
    return ufl.Form([*others, *_with_entities(integrals, entities)])


def has_springs(form: ufl.Form) -> bool:
    """Return whether a form has integrals over vertices or over the edges of tetrahedra."""
    return any(integral.integral_type() in ("ridge", "vertex") for integral in form.integrals())


def summed(forms: Sequence[ufl.Form]) -> ufl.Form:
    """Return the sum of linear forms that have their own tags. This is collective.

    Integrals over the same vertices or edges become one. Its kernel then finds the force of a stiff
    spring, k u - k g, before it multiplies by the test function, which keeps the round-off of those
    large terms in the one direction that the spring holds.
    """
    integrals: dict[Any, ufl.classes.Integral] = {}
    for form in forms:
        for integral in with_tags_of(form, form.integrals()).integrals():
            key: Any = len(integrals)
            if has_springs(ufl.Form([integral])):
                places = hash(entities_of(integral, form).tobytes())
                comm = mesh_of(integral.ufl_domain()).comm
                key = integral.integral_type(), integral.ufl_domain(), *comm.allgather(places)
            if other := integrals.get(key):
                finer = max(other, integral, key=lambda i: i.metadata().get("quadrature_degree", 0))
                integral = finer.reconstruct(other.integrand() + integral.integrand())
            integrals[key] = integral
    return on_one_mesh(ufl.Form(list(integrals.values())), is_sum=True)


def on_one_mesh(form: ufl.Form, is_sum: bool = False) -> ufl.Form:
    """Return a form whose integrals over submeshes run over the same entities of the parent.

    The edge terms of a field are integrals over its own mesh, which may be a submesh. They also
    leave out the boundary edges on which the test or the trial function does not exist.

    A form without such terms stays as it is, unless it `is_sum` of forms with their own tags.
    """
    roles = set(map(marks.role, form.integrals()))
    if not (is_sum or {*marks.TERMS, "off Dirichlet edges"} & (roles - {"slip"})):
        return form
    domains = [integral.ufl_domain() for integral in form.integrals()]
    domains += [argument.ufl_function_space().ufl_domain() for argument in arguments_of(form)]
    dimension = max(domain.topological_dimension for domain in domains)
    meshes = {d: mesh_of(d) for d in dict.fromkeys(domains) if d.topological_dimension == dimension}
    if len(meshes) == 1 and not has_clashing_tags(form.integrals()):
        return form
    # Of equally large meshes the parent is the oldest.
    parent = max(
        meshes, key=lambda d: (meshes[d].topology.index_map(dimension).size_global, -d.ufl_id())
    )
    cells: dict[ufl.Mesh, Any] = {d: parent_cells(m, meshes[parent]) for d, m in meshes.items()}
    parallel.require(
        meshes[parent].comm,
        all(found is not None for found in cells.values()),
        "The form has fields or integrals on meshes of which neither is a submesh of the other. "
        "Make them with create_submesh, and write all integrals with the parent's measures.",
    )
    integrals = []
    for kind in dict.fromkeys(integral.integral_type() for integral in form.integrals()):
        given, entities = form.integrals_by_type(kind), []
        for integral in given:
            rows = entities_of(integral, form).copy()
            rows[:, ::2] = cells[integral.ufl_domain()][rows[:, ::2]]
            for argument in extract_arguments(integral) if kind == "exterior_facet" else ():
                domain = argument.ufl_function_space().ufl_domain()
                if marks.is_edge_term(integral) and domain in cells:
                    rows = rows[np.isin(rows[:, 0], cells[domain])]
            entities.append(rows)
        integrals += _with_entities([_moved(integral, parent) for integral in given], entities)
    return ufl.Form(integrals)


def _moved(integral: ufl.classes.Integral, domain: ufl.Mesh) -> ufl.classes.Integral:
    quantities = extract_type(integral, ufl.classes.GeometricQuantity)
    changes = {
        quantity: type(quantity)(domain)
        for quantity in quantities
        if ufl.domain.extract_unique_domain(quantity).topological_dimension
        == domain.topological_dimension
    }
    return integral.reconstruct(ufl.replace(integral.integrand(), changes), domain=domain)
