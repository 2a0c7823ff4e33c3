"""Each operation of DOLFINx that meets dof transformations is right, or refused with the remedy."""

import functools

from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from helpers import COMM, SCALAR, largest, real_only, square

import dolfinx_cr as cr

modal = functools.partial(cr.element, basis="modal")
DG = basix.ufl.element("DG", "triangle", 1)
SHAPES = {"scalar": (), "vector": (2,), "tensor": (2, 2), "symmetric": (2, 2)}
ENTRIES = {"scalar": [0], "vector": [0, 1], "tensor": [0, 1, 2, 3], "symmetric": [0, 1, 1, 3]}
elements = pytest.mark.parametrize(
    ("p", "basis"), [(3, "modal"), (4, "modal"), (4, "moment"), (3, "nodal"), (4, "nodal")]
)
kinds = pytest.mark.parametrize("kind", SHAPES)


@pytest.fixture(scope="module")
def msh():
    return square(3)


def cubic(kind):
    def values(x):
        x, y = x[:2]
        return np.array([x**3 + y**3 - x * y**2, x**2 * y - y**3, x * y + x**3, 1 + y * x**2])[
            ENTRIES[kind]
        ]

    return values


def shaped(scalar, kind):
    if kind == "scalar":
        return scalar
    return basix.ufl.blocked_element(scalar, SHAPES[kind], kind == "symmetric" or None)


def filled(msh, p, basis, kind, mixed=False):
    element = shaped(cr.element(p, basis=basis), kind)
    V = fem.functionspace(msh, basix.ufl.mixed_element([DG, element]) if mixed else element)
    uh = fem.Function(V).sub(1) if mixed else fem.Function(V)
    uh.interpolate(cubic(kind))
    uh.x.scatter_forward()
    return uh


def error(uh, kind):
    """Compare at points through DOLFINx's `eval`, which needs no compiled form."""
    geometry = uh.function_space.mesh.geometry
    cells = np.arange(uh.function_space.mesh.topology.index_map(2).size_local, dtype=np.int32)
    points = np.array([0.1, 0.3, 0.6]) @ geometry.x[geometry.dofmaps[0][cells]]
    return largest(uh.eval(points, cells).reshape(len(cells), -1) - cubic(kind)(points.T).T)


@elements
@kinds
@pytest.mark.parametrize("mixed", [False, True])
def test_interpolation_and_point_values(msh, p, basis, kind, mixed):
    uh = filled(msh, p, basis, kind, mixed)
    assert error(uh, kind) < 1e-12
    assert error(uh.collapse() if mixed else uh.copy(), kind) < 1e-12
    assert error(cr.to_dg(uh), kind) < 1e-12
    point = msh.geometry.x[msh.geometry.dofmaps[0][0]].mean(axis=0)
    assert uh.eval(point, 0) == pytest.approx(cubic(kind)(point))


@elements
@kinds
@pytest.mark.parametrize("mixed", [False, True])
def test_interpolation_to_other_spaces_and_back(msh, p, basis, kind, mixed):
    uh = filled(msh, p, basis, kind, mixed)
    scalars = [basix.ufl.element(name, "triangle", 3) for name in ("P", "DG")]
    scalars += [modal(5), cr.element(6, bubble_degree=1, basis="nodal")]
    others = [shaped(scalar, kind) for scalar in scalars]
    if kind == "vector":
        others += [("BDM", 3), ("RT", 4), ("N2curl", 3)]
    if kind == "symmetric":
        others += [("DG", 3, (2, 2)), cr.element(3, shape=(2, 2))]
    for other in others:
        wh = fem.Function(fem.functionspace(msh, other))
        wh.interpolate(uh)
        assert error(wh, kind) < 1e-11
        uh.x.array[:] = 0
        uh.interpolate(wh)
        assert error(uh, kind) < 1e-11


@kinds
def test_interpolation_of_expressions(msh, kind):
    uh = filled(msh, 3, "modal", kind)
    for p, basis in ((3, "moment"), (4, "nodal")):
        wh = fem.Function(fem.functionspace(msh, shaped(cr.element(p, basis=basis), kind)))
        wh.interpolate(fem.Expression(uh, wh.function_space.element.interpolation_points))
        assert error(wh, kind) < 1e-8


@elements
@kinds
def test_field_on_another_mesh(msh, p, basis, kind):
    uh, other = filled(msh, p, basis, kind), square(4)
    for scalar in (basix.ufl.element("P", "triangle", 3), cr.element(p, basis=basis)):
        target = fem.Function(fem.functionspace(other, shaped(scalar, kind)))
        cells = np.arange(len(target.function_space.dofmap.list), dtype=np.int32)
        spaces = target.function_space, uh.function_space
        target.interpolate_nonmatching(
            uh, cells, fem.create_interpolation_data(*spaces, cells, 1e-9)
        )
        assert error(target, kind) < 1e-11


@elements
@pytest.mark.parametrize("other", [("BDM", 3), modal(3, shape=(2,))], ids=["BDM", "CR"])
def test_field_on_a_submesh(msh, p, basis, other):
    uh = filled(msh, p, basis, "vector")
    part, cell_map = mesh.create_submesh(
        msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] < 0.9)
    )[:2]
    wh = fem.Function(fem.functionspace(part, other))
    cells = np.arange(len(wh.function_space.dofmap.list), dtype=np.int32)
    wh.interpolate(uh, cell_map.sub_topology_to_topology(cells, False), cells)
    points = part.geometry.x[part.geometry.dofmaps[0]].mean(axis=1)
    assert largest(wh.eval(points, cells).reshape(-1, 2) - cubic("vector")(points.T).T) < 1e-11


def applied(build, uh, W):
    """Return the product of a discrete operator with a function."""
    matrix, wh = build(uh.function_space, W), fem.Function(W)
    if isinstance(matrix, PETSc.Mat):
        matrix.assemble()
        matrix.mult(uh.x.petsc_vec, wh.x.petsc_vec)
    else:
        product = matrix.to_scipy().tocsr()[:, : len(uh.x.array)]
        wh.x.array[: product.shape[0]] = product @ uh.x.array
    wh.x.scatter_forward()
    return wh


@elements
@pytest.mark.parametrize("module", [fem, dolfinx.fem.petsc], ids=["csr", "petsc"])
def test_interpolation_matrices(msh, p, basis, module):
    for kind, others in {
        "scalar": [("P", 3), modal(5)],
        "vector": [("DG", 3, (2,)), ("P", 3, (2,)), ("BDM", 3), modal(5, shape=(2,))],
        "tensor": [] if module is fem else [("DG", 3, (2, 2))],
    }.items():
        uh = filled(msh, p, basis, kind)
        for other in others:
            wh = applied(module.interpolation_matrix, uh, fem.functionspace(msh, other))
            assert error(wh, kind) < 1e-11
            assert error(applied(module.interpolation_matrix, wh, uh.function_space), kind) < 1e-11


@pytest.mark.parametrize("basis", ["modal", "nodal", "moment"])
@pytest.mark.parametrize("p", [1, 2, 3, 4])
@pytest.mark.parametrize("module", [fem, dolfinx.fem.petsc], ids=["csr", "petsc"])
def test_discrete_gradient(msh, p, basis, module):
    uh = fem.Function(cr.functionspace(msh, p, basis=basis))
    uh.interpolate(lambda x: (x[0] + 2 * x[1]) ** p)
    wh = applied(module.discrete_gradient, uh, fem.functionspace(msh, ("N1curl", p)))
    points = msh.geometry.x[msh.geometry.dofmaps[0]].mean(axis=1)
    exact = p * (points @ [1, 2, 0])[:, None] ** (p - 1) * [1, 2]
    assert largest(wh.eval(points, np.arange(len(points))) - exact) < 1e-10


def test_interpolation_matrix_of_symmetric_tensors_is_refused(msh):
    V = filled(msh, 3, "modal", "symmetric").function_space
    with pytest.raises(NotImplementedError, match="each component"):
        dolfinx.fem.petsc.interpolation_matrix(V, V)


def noise(W):
    w = fem.Function(W)
    w.x.array[:] = np.random.default_rng(0).normal(size=len(w.x.array))
    w.x.scatter_forward()
    return w


NODAL = cr.element(4, shape=(2,), basis="nodal")


@pytest.mark.parametrize(
    ("parts", "is_safe"),
    [
        ([modal(4, shape=(2,)), DG], True),
        ([DG, modal(2, shape=(2,))], True),
        ([DG, cr.element(2, shape=(2,), basis="moment")], True),
        ([modal(4, shape=(2,)), DG, modal(3), cr.element(5, basis="moment")], True),
        ([DG, NODAL], True),
        ([modal(3, shape=(2,)), shaped(cr.element(3, basis="nodal"), "symmetric")], True),
        ([shaped(modal(3), "symmetric"), DG], True),
        ([DG, modal(4, shape=(2,))], False),
        ([modal(3, shape=(2,))] * 2, False),
    ],
    ids=lambda value: "",
)
@pytest.mark.parametrize("tall", [True, False])
def test_mixed_matrices_are_right_or_refused(msh, parts, is_safe, tall):
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    w, v = noise(W), ufl.TestFunction(W if tall else fem.functionspace(msh, DG))

    def form(u):
        u_sum, v_sum = sum(u), sum(v) if tall else v
        return ufl.inner(u_sum, v_sum) * ufl.dx + ufl.inner(u_sum("+"), v_sum("-")) * ufl.dS

    if is_safe and (tall or len(parts) == 2):
        matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form(ufl.TrialFunction(W))))
        matrix.assemble()
        action = dolfinx.fem.petsc.assemble_vector(fem.form(form(w)))
        action.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        assert (matrix @ w.x.petsc_vec - action).norm() < 1e-11
    else:
        with pytest.raises(NotImplementedError, match=r"nodal.*first in mixed_element"):
            fem.form(form(ufl.TrialFunction(W)))


@pytest.mark.parametrize(
    ("element", "is_safe"),
    [
        (modal(3), True),
        (modal(3, shape=(2,)), True),
        (basix.ufl.mixed_element([modal(3, shape=(2,)), DG]), True),
        (basix.ufl.mixed_element([DG, NODAL]), True),
        (basix.ufl.mixed_element([DG, modal(3, shape=(2,))]), False),
    ],
    ids=lambda value: "",
)
def test_expressions_with_an_argument_are_right_or_refused(msh, element, is_safe):
    W, points = fem.functionspace(msh, element), np.array([[0.1, 0.2], [0.5, 0.3]])
    if not is_safe:
        with pytest.raises(NotImplementedError, match="nodal"):
            fem.Expression(ufl.TestFunction(W), points)
        return
    w, cells = noise(W), np.arange(len(W.dofmap.list), dtype=np.int32)
    local = w.x.array.reshape(-1, W.dofmap.bs)[W.dofmap.list].reshape(len(cells), -1)
    table = fem.Expression(ufl.TestFunction(W), points).eval(msh, cells)
    values = fem.Expression(w, points).eval(msh, cells)
    assert largest(np.einsum("c...f,cf->c...", table, local) - values) < 1e-12


@real_only
def test_diagonal_forms_are_right_or_refused(msh):
    def diagonal(basis, **options):
        V = cr.functionspace(msh, 3, basis=basis)
        mass = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
        return fem.form(mass, form_compiler_options=options)

    with pytest.raises(NotImplementedError, match="nodal"):
        diagonal("modal", part="diagonal")
    matrix = dolfinx.fem.petsc.assemble_matrix(diagonal("nodal"))
    matrix.assemble()
    vector = fem.assemble_vector(diagonal("nodal", part="diagonal"))
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    assert (matrix.getDiagonal() - vector.petsc_vec).norm() < 1e-14


@pytest.mark.parametrize("basis", ["modal", "nodal"])
def test_writers_of_dolfinx_point_to_ours(msh, basis, folder):
    uh = fem.Function(cr.functionspace(msh, 1, basis=basis))
    with pytest.raises(NotImplementedError, match=r"dolfinx_cr\.write"):
        io.VTXWriter(COMM, folder / "u.bp", [uh])
    for writer, name in ((io.VTKFile, "u.pvd"), (io.XDMFFile, "u.xdmf")):
        with writer(COMM, folder / name, "w") as file:
            file.write_mesh(msh)
            with pytest.raises(NotImplementedError, match=r"dolfinx_cr\.write"):
                file.write_function(uh)


def test_coordinates_of_the_unknowns(msh):
    uh = filled(msh, 3, "nodal", "scalar")
    points = uh.function_space.tabulate_dof_coordinates()
    assert largest(uh.x.array - cubic("scalar")(points.T)[0]) < 1e-13
    for V in (cr.functionspace(msh, 3, basis="modal"), cr.functionspace(msh, 4)):
        with pytest.raises(NotImplementedError, match="default basis"):
            V.tabulate_dof_coordinates()
        with pytest.raises(NotImplementedError, match="dirichletbc"):
            fem.locate_dofs_geometrical(V, lambda x: x[0] < 1)


@pytest.mark.parametrize("p", [3, 4])
def test_nodal_basis_needs_no_wrapper(msh, p):
    uh = filled(msh, p, "nodal", "vector", mixed=True)
    assert not uh.function_space.element.needs_dof_transformations
    wh = fem.Function(fem.functionspace(msh, ("BDM", 3)), dtype=SCALAR)
    fem.Function.interpolate.__wrapped__(wh, uh)
    assert error(wh, "vector") < 1e-11
