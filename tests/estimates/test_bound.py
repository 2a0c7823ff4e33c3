import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from exact import energy_error, wedge
from helpers import (
    COMM,
    IS_COMPLEX,
    curved,
    integral,
    layered,
    make_mesh,
    random_degrees,
    side,
    smooth,
    square,
    square_arrays,
    two_squares,
    with_hole,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_cr as cr


def waves(x):
    return np.sin(3 * x[0] + 1) * np.cos(2 * x[1])


def wave_slopes(x):
    a, b = 3 * x[0] + 1, 2 * x[1]
    return np.array([3 * np.cos(a) * np.cos(b), -2 * np.sin(a) * np.sin(b)])


def effectivity(problem, *truth):
    uh = problem.solve()
    return cr.error_bound(problem, uh).total / energy_error(uh, *truth)


class Rough:
    """A wave, a root at the corner, and a kink across the cells at which the source jumps."""

    def __init__(self, rng, kappa, reaction, lengths):
        self.kappa, self.reaction = kappa, reaction
        self.sizes = rng.normal(size=3) * rng.permutation([1, 1, 0])
        self.wave = rng.normal(size=2) * rng.choice([2, 10]) / lengths
        self.normal, self.offset = rng.uniform(0.2, 1, 2) / lengths, rng.uniform(0.2, 0.6)
        self.power = rng.uniform(0.6, 1.5)
        # Powers of this coordinate have no source.
        root = np.linalg.inv(np.linalg.cholesky(kappa))
        self.axes = (root[0] + 1j * root[1]) / np.abs(root * lengths).max()

    def _coordinates(self, x):
        phase, depth, z = (np.tensordot(v, x[:2], 1) for v in (self.wave, self.normal, self.axes))
        return phase + 1, np.maximum(depth - self.offset, 0), z

    def __call__(self, x):
        phase, depth, z = self._coordinates(x)
        return np.tensordot(self.sizes, [np.sin(phase), depth**2, (z**self.power).real], 1)

    def gradient(self, x):
        phase, depth, z = self._coordinates(x)
        rates = np.cos(phase), 2 * depth, self.power * z ** (self.power - 1)
        directions = np.array([self.wave, self.normal, self.axes]).T * self.sizes
        return np.tensordot(directions, rates, 1).real

    def source(self, x):
        phase, depth, _ = self._coordinates(x)
        wave, kink = (v @ self.kappa @ v for v in (self.wave, self.normal))
        parts = self.sizes[0] * wave * np.sin(phase) - 2 * self.sizes[1] * kink * (depth > 0)
        return parts + self.reaction * self(x)


@settings(max_examples=60 if COMM.size == 1 else 20)
@given(st.integers(0, 10**6))
def test_bound_is_never_below_the_error(seed):
    rng = np.random.default_rng(seed)
    lengths = np.array([1, rng.choice([1, 0.1, 0.003])]) * 10.0 ** rng.integers(-3, 4)
    points, cells = square_arrays(int(rng.choice([2, 3, 4, 11])), seed)
    msh = make_mesh(points * lengths, cells)
    factor = rng.normal(size=(2, 2)) if rng.random() < 0.5 else np.eye(2)
    kappa = (factor @ factor.T + 0.05 * np.eye(2)) * 10.0 ** rng.integers(-6, 6)
    reaction = rng.choice([0, 0, 1, 1e3, 1e8]) * kappa[0, 0] / lengths[0] ** 2
    exact = Rough(rng, kappa, reaction, lengths)
    lowest = int(rng.integers(1, 5))
    degrees = random_degrees(msh, 1, 4, seed) if IS_COMPLEX or rng.random() < 0.6 else lowest
    V = cr.functionspace(msh, lowest if IS_COMPLEX else degrees)

    def at(axis, end):
        return lambda x: np.isclose(x[axis] / lengths[axis], end)

    def flux(axis):
        return lambda x: np.tensordot(kappa[axis], exact.gradient(x), 1)

    free = [axis for axis in (0, 1) if rng.random() < 0.5]
    walls = [at(a, end) for a in (0, 1) for end in (0, 1) if not (end and a in free)]
    problem = cr.PoissonProblem(
        V,
        exact.source,
        bcs=[cr.dirichletbc(exact, V, facets=wall) for wall in walls],
        neumann=[(flux(axis), at(axis, 1)) for axis in free],
        diffusivity=kappa,
        reaction=reaction,
    )
    uh = problem.solve()
    if rng.random() < 0.3:  # It needs no Galerkin solution.
        uh.x.array[:] *= 1 + 0.01 * np.sin(1e3 * uh.x.array)
    bound = cr.error_bound(problem, uh)
    assert bound.total >= energy_error(uh, exact, exact.gradient, kappa, reaction)
    assert COMM.allreduce(bound.cells @ bound.cells) == pytest.approx(bound.total**2)


@pytest.mark.parametrize("p", range(1, 9))
def test_bound_is_sharp_also_at_a_corner(p):
    V = cr.functionspace(square(11 if p < 6 else 3), p)
    problem = cr.PoissonProblem(V, lambda x: 13 * waves(x), bcs=[cr.dirichletbc(waves, V)])
    assert 1 <= effectivity(problem, waves, wave_slopes) < 1.2
    for levels, limit in (2, 1.35), (17, 2):
        V, truth = cr.functionspace(cr.lshape_mesh(levels), p), wedge(2 / 3)
        problem = cr.PoissonProblem(V, 0, bcs=[cr.dirichletbc(truth[0], V)])
        assert 1 <= effectivity(problem, *truth) < limit


@pytest.mark.parametrize("contrast", [1e-10, 1e4, 1e10])
def test_bound_and_indicators_are_robust_in_a_jump(contrast):
    def kappa(x):
        return np.where(x[0] > 0.5, contrast, 1.0)

    def exact(x):
        return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) / kappa(x)

    def gradient(x):
        a, b = 2 * np.pi * x[0], np.pi * x[1]
        return np.pi * np.array([2 * np.cos(a) * np.sin(b), np.sin(a) * np.cos(b)]) / kappa(x)

    V = cr.functionspace(layered(6), 2)
    diffusivity = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    diffusivity.interpolate(kappa)
    problem = cr.PoissonProblem(
        V,
        lambda x: 5 * np.pi**2 * kappa(x) * exact(x),
        bcs=[cr.dirichletbc(0, V)],
        diffusivity=diffusivity,
    )
    assert 1 <= effectivity(problem, exact, gradient, kappa) < 1.2
    cells = cr.estimate_error(problem, uh := problem.solve())
    assert 1 < COMM.allreduce(cells @ cells) ** 0.5 / energy_error(uh, exact, gradient, kappa) < 4


@pytest.mark.parametrize("kappa", [1e-2, 1e-5, 1e-12])
def test_bound_and_indicators_are_robust_beside_reaction(kappa):
    V, truth = cr.functionspace(square(5), 2), (waves, wave_slopes, kappa, 1.0)
    problem = cr.PoissonProblem(
        V,
        lambda x: (13 * kappa + 1) * waves(x),
        bcs=[cr.dirichletbc(waves, V)],
        diffusivity=kappa,
        reaction=1,
    )
    assert 1 <= effectivity(problem, *truth) < 1.6
    cells = cr.estimate_error(problem, uh := problem.solve())
    assert 0.8 < COMM.allreduce(cells @ cells) ** 0.5 / energy_error(uh, *truth) < 4


@pytest.mark.parametrize("make", [lambda: square(3), lambda: two_squares(3), lambda: with_hole(1)])
def test_pure_neumann_problem(make):
    def exact(x):
        return np.cos(3 * np.pi * x[0])

    def gradient(x):
        return np.array([-3 * np.pi * np.sin(3 * np.pi * x[0]), 0 * x[0]])

    problem = cr.PoissonProblem(cr.functionspace(make(), 6), lambda x: 9 * np.pi**2 * exact(x))
    assert 1 <= effectivity(problem, exact, gradient) < 1.3


@pytest.mark.parametrize("kind", ["vector", "nodal", "standard"])
def test_other_spaces_with_ufl_data(kind):
    msh = square(3)
    exact, f = smooth(msh)
    if kind == "vector":
        V, factors = (
            cr.functionspace(msh, 2, shape=(2,)),
            ufl.as_vector([1, 2j if IS_COMPLEX else 2]),
        )
        exact, f = exact * factors, f * factors
    else:
        V = (
            cr.functionspace(msh, 2, basis=kind)
            if kind == "nodal"
            else cr.standard_functionspace(msh, 2)
        )
    problem = cr.PoissonProblem(V, f, bcs=[cr.dirichletbc(exact, V)])
    bound = cr.error_bound(problem, uh := problem.solve())
    assert 1 <= bound.total / cr.errornorm(exact, uh, "H1") < 1.1
    assert bound.norm == pytest.approx(cr.errornorm(0, uh, "H1"))


def test_polynomial_solution_and_data_without_a_value_at_a_vertex():
    V = cr.functionspace(square(3), 3)
    problem = cr.PoissonProblem(V, -2, bcs=[cr.dirichletbc(lambda x: 1e3 + x[0] ** 2, V)])
    assert cr.error_bound(problem, problem.solve()).total < 1e-6

    def potential(x, derivative=False):
        with np.errstate(all="ignore"):
            z = x[0] + 1j * x[1]
            return 2 * z * np.log(z) + z if derivative else z**2 * np.log(z)

    def gradient(x):
        return np.array([potential(x, True).real, -potential(x, True).imag])

    problem = cr.PoissonProblem(V, 0, bcs=[cr.dirichletbc(lambda x: potential(x).real, V)])
    assert 1 <= effectivity(problem, lambda x: potential(x).real, gradient) < 2


def test_refusals():
    def bound(V, bcs=None, **options):
        problem = cr.PoissonProblem(V, 1, bcs=bcs or [cr.dirichletbc(0, V)], **options)
        return cr.error_bound(problem, fem.Function(V))

    V = cr.functionspace(square(3), 1)
    lid = [cr.dirichletbc(0, V), cr.dirichletbc(1, V, facets=side(1, 1))]
    for cause, arguments in {
        "curved": {"V": cr.functionspace(curved(2), 1)},
        "diffusivity is not constant": {"V": V, "diffusivity": lambda x: 1 + x[0]},
        "reaction is not constant": {"V": V, "reaction": lambda x: 1.0 * (x[0] > 0.99)},
        "jumps at a vertex": {"V": V, "bcs": lid},
    }.items():
        with pytest.raises(ValueError, match=f"{cause}.*estimate_error"):
            bound(**arguments)
    problem, uh = cr.PoissonProblem(V, 1, bcs=lid[:1]), fem.Function(V)
    with pytest.raises(TypeError, match="PoissonProblem"):
        cr.error_bound(uh, uh)
    with pytest.raises(ValueError, match="own space"):
        cr.error_bound(problem, fem.Function(cr.functionspace(V.mesh, 2)))
    uh.x.array[: COMM.rank == 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        cr.error_bound(problem, uh)


def test_thin_layer_between_the_inner_points_is_refused():
    V = cr.functionspace(square(8), 2)
    problem = cr.PoissonProblem(
        V,
        1.0,
        bcs=[cr.dirichletbc(0, V)],
        diffusivity=lambda x: 1 + 1e-3 * (abs(x[0] - 0.3) < 1e-3),
    )
    with pytest.raises(ValueError, match="not constant in each cell"):
        cr.error_bound(problem, problem.solve())


@pytest.mark.parametrize("n", [6, 16])
def test_bound_holds_for_a_source_that_jumps_under_a_weak_reaction(n):
    """Testing with 1 shows that the error is at least |∫f - c∫uh| / √c."""
    V, c = cr.functionspace(square(n), 3), 1e-6
    for a, b, r in np.random.default_rng(0).uniform((0.3, 0.3, 0.1), (0.7, 0.7, 0.25), (10, 3)):
        problem = cr.PoissonProblem(
            V, lambda x, a=a, b=b, r=r: 1.0 * (np.hypot(x[0] - a, x[1] - b) < r), reaction=c
        )
        uh = problem.solve()
        least = abs(np.pi * r**2 - c * integral(uh * ufl.dx)) / c**0.5
        assert cr.error_bound(problem, uh).total >= least


@pytest.mark.parametrize("is_held", [True, False])
@pytest.mark.parametrize(
    ("n", "p", "stripes", "width"),
    [
        (32, 2, 8, 0.2),
        (32, 3, 16, 0.505),
        (32, 1, 4, 0.03),
        (32, 4, 32, 0.99),
        (8, 5, 4, 0.26),
        (20, 1, 2, 0.01),
    ],
)
def test_bound_holds_for_stripes_that_cut_all_cells_alike(n, p, stripes, width, is_held):
    """The errors of quadrature then add up. Without walls, one half of the stripes are sinks."""
    V = cr.functionspace(mesh.create_unit_square(COMM, n, n), p)
    starts = np.arange(stripes) / stripes
    signs = np.where(is_held | (starts < 0.5), 1, -1)

    def slope(x):
        heat = np.clip(x[0, ..., None] - starts, 0, width / stripes) @ signs
        return np.array([-heat, 0 * heat])

    def source(x):
        return (stripes * x[0] % 1 < width) * signs[(stripes * x[0]).astype(int) % stripes]

    problem = cr.PoissonProblem(V, source, bcs=[cr.dirichletbc(0, V, facets=side(0, 1))] * is_held)
    assert effectivity(problem, lambda x: 0 * x[0], slope) >= 1


def test_bound_holds_for_a_flux_that_jumps_inside_edges():
    """Testing with x shows that the error is at least |∫g - ∫∂uh/∂x|."""
    V = cr.functionspace(mesh.create_unit_square(COMM, 64, 64), 4)
    neumann = [(lambda x: 1.0 * (64 * x[1] % 1 < 0.511), side(0, 1))]
    problem = cr.PoissonProblem(
        V, 0, bcs=[cr.dirichletbc(0, V, facets=side(0, 0))], neumann=neumann
    )
    uh = problem.solve()
    assert cr.error_bound(problem, uh).total >= abs(0.511 - integral(uh.dx(0) * ufl.dx))
