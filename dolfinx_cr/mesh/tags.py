"""Turn a user's choice of facets into marks, with the groups read from a mesh file."""

import dataclasses
import functools
import numbers
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_cr.elements import simplices
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import facets_of, require_simplices
from dolfinx_cr.upstream.elements import NO_POINT_SUPPORTS
from dolfinx_cr.upstream.objects import JOINED_MESHES

FacetChoice = (
    np.ndarray | int | str | Sequence[int | str] | Callable[[np.ndarray], np.ndarray] | None
)


class OverlappingTags(MeshTags):
    """`MeshTags` whose `find`, and so each measure, takes the whole of a group that overlaps.

    Attributes:
        layers: Plain tags. The first gives `.indices` and `.values`, and the others hold the
            further tags of entities that have several.
    """

    def __init__(self, layers: Sequence[MeshTags]) -> None:
        super().__init__(layers[0]._cpp_object)
        self.layers = layers

    def find(self, value: int) -> np.ndarray:
        """Return the sorted local entities that have a tag."""
        return functools.reduce(np.union1d, (layer.find(value) for layer in self.layers))


def require_tags_of(mesh: Mesh, tags: MeshTags) -> None:
    """Raise if tags belong to a mesh with another number of cells."""
    counts = {own.index_map(own.dim).size_global for own in (mesh.topology, tags.topology)}
    if len(counts) > 1:
        raise ValueError(
            "These tags belong to another mesh. After a refinement take those of the new one, such "
            "as data.facet_tags of the data that build gets, or those of mesh_data(mesh)."
        )


def carried_tags(tags: MeshTags | None, carry: Callable[[MeshTags], MeshTags]) -> MeshTags | None:
    """Return tags on another mesh, given the function that takes plain ones there."""
    carried = map(carry, _layers(tags)) if tags else None
    return carried and OverlappingTags([layer for part in carried for layer in _layers(part)])


def _layers(tags: MeshTags) -> Sequence[MeshTags]:
    return getattr(tags, "layers", [tags])


@dataclasses.dataclass
class FacetGroups:
    """The tagged facets of a mesh. Unlike `MeshTags`, groups may overlap.

    Attributes:
        members: The local facets of each tag.
        names: The tag of each named group.
        ridges: The names and tags of the groups of a lower dimension, which are no facets.
    """

    members: dict[int, np.ndarray]
    names: dict[str, int]
    ridges: frozenset[int | str] = frozenset()

    def find(self, key: int | str) -> np.ndarray:
        """Return the facets of a tag number or name."""
        tag = self.names.get(key) if isinstance(key, str) else key
        if tag not in self.members:
            labels = {number: f"{name!r} ({number})" for name, number in self.names.items()}
            known = ", ".join(labels.get(number, str(number)) for number in sorted(self.members))
            raise ValueError(
                f"The mesh has no facet tag {key!r}. Known tags: {known or 'none'}. Tags come with "
                "a mesh from read_mesh; facet indices go in a NumPy array."
                + NO_POINT_SUPPORTS
                * (key in self.ridges)
            )
        return self.members[tag]


GROUPS: weakref.WeakKeyDictionary[Mesh, FacetGroups] = weakref.WeakKeyDictionary()
#: The entries of a mesh's `MeshData` after the mesh itself.
_TAGS: weakref.WeakKeyDictionary[Mesh, tuple[Any, ...]] = weakref.WeakKeyDictionary()


def remember(data: MeshData) -> MeshData:
    """Keep the tags for as long as their mesh lives, and return the data."""
    _TAGS[data.mesh] = tuple(data)[1:]
    return data


def mesh_data(domain: Mesh | MeshData) -> MeshData:
    """Return a mesh together with its tags, as DOLFINx's `MeshData`.

    Use it to get the tags of a mesh that `adapt` has refined, or when only the `Mesh` of
    `read_mesh` is at hand.

    Args:
        domain: A mesh. If it has no tags, they are None in the result. A `MeshData` comes back as
            it is.

    Example:
        refined = cr.graded_mesh(cr.read_mesh("square.msh").mesh, [(0, 0)], levels=2)
        print(cr.mesh_data(refined).physical_groups["left"].tag)  # 1
    """
    if isinstance(domain, MeshData):
        return domain
    require_simplices(domain)
    return MeshData(domain, *_TAGS.get(domain, (None, None, None, None, {})))


def seam_advice(mesh: Mesh) -> str:
    """Return what to add to the message that some facets are not on the boundary."""
    advice = (
        " The joined sides of a periodic mesh are no boundary. A drop of pressure or of potential "
        "over a period acts through f, as a force or a mean gradient."
    )
    return advice * (mesh in JOINED_MESHES)


def marked_facets(mesh: Mesh, facets: FacetChoice, name: str) -> np.ndarray:
    """Return whether each local facet is chosen on some rank. An empty choice is an error."""
    table = facets_of(mesh)
    if facets is None:
        return table.on_boundary.copy()
    if callable(facets):
        with parallel.collective_errors(mesh.comm):
            facets = _located(mesh, facets)
    marked = np.zeros(table.count, dtype=np.int32)
    with parallel.collective_errors(mesh.comm):
        marked[_indices(mesh, facets, table.count)] = 1
    parallel.require(
        mesh.comm,
        parallel.anywhere(mesh.comm, marked.any()),
        f"The {name} part is empty: no rank has any of its facets. Check the tag or the marker."
        + seam_advice(mesh)
        + NO_POINT_SUPPORTS * (name == "Dirichlet"),
    )
    return parallel.summed(table.index_map, marked) > 0


def _located(mesh: Mesh, marker: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the boundary facets whose vertices all have a mark.

    DOLFINx's own search knows one position for each vertex, which is too few at a periodic seam.
    """
    table = facets_of(mesh)
    chosen = np.flatnonzero(table.on_boundary)
    cells, local = table.cells_and_places(table.side[chosen])
    corners = simplices.facet_vertices(table.dimension)[local]
    nodes, places = np.unique(
        mesh.geometry.dofmaps[0][cells[:, None], corners], return_inverse=True
    )
    marks = np.asarray(marker(np.ascontiguousarray(mesh.geometry.x[nodes].T)))
    if marks.size != len(nodes):
        raise ValueError(
            f"A marker must return one truth value for each point, but it returned shape "
            f"{marks.shape} for x of shape (3, {len(nodes)}). Use NumPy's operations on x[0], x[1]."
        )
    return chosen[marks.astype(bool).ravel()[places.reshape(corners.shape)].all(axis=1)]


def _indices(mesh: Mesh, facets: object, count: int) -> np.ndarray:
    single = isinstance(facets, str | numbers.Integral) and not isinstance(facets, bool)
    keys = [facets] if single else facets
    if isinstance(keys, list | tuple) and keys:
        groups = GROUPS.get(mesh, FacetGroups({}, {}))
        if single or groups.members or any(isinstance(key, str) for key in keys):
            return np.concatenate([groups.find(key) for key in keys])
    indices = np.asarray(facets)
    if indices.size == 0:
        return np.zeros(0, dtype=np.int32)
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise TypeError(
            "facets must be an integer array of local facet indices, tag names or numbers, or a "
            f"marker function; got {type(facets).__name__} with entries of type {indices.dtype}."
        )
    if indices.min() < 0 or indices.max() >= count:
        raise ValueError(f"Facet indices must be local to the rank, from 0 to {count - 1}.")
    return indices


def marked_parts(mesh: Mesh, pairs: Iterable[Any], name: str) -> list[tuple[Any, np.ndarray]]:
    """Return a user's (value, facets) pairs, with a mark on each chosen local facet."""
    pairs = list(pairs)
    is_paired = all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs)
    if not is_paired or any(isinstance(value, str) for value, _ in pairs):
        raise TypeError(f"{name.lower()} must be a list of (value, facets) pairs.")
    return [(value, marked_facets(mesh, facets, name)) for value, facets in pairs]
