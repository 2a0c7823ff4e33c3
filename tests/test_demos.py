"""Every demo runs on two ranks, some on one too, and prints the right values."""

import csv
import re

import numpy as np
import pytest
from helpers import IS_COMPLEX, ROOT, external_mesh, real_only, require_gmsh, run_python

pytestmark = [pytest.mark.serial, pytest.mark.script]
one_and_two_ranks = pytest.mark.parametrize("ranks", [1, 2])


@pytest.fixture
def ranks():
    return 2


class Demo:
    def __init__(self, name, ranks, folder, *arguments):
        self.text = run_python(
            ROOT / "demos" / f"{name}.py", "--output", folder, *arguments, ranks=ranks
        )
        pictures = list(folder.glob(f"{name}*.png"))
        assert pictures
        assert all(picture.stat().st_size > 10_000 for picture in pictures)

    def __getitem__(self, label):
        (value,) = re.findall(rf"^{re.escape(label)}: (\S+)", self.text, re.MULTILINE)
        return float(value)


@real_only
@one_and_two_ranks
def test_poisson(ranks, tmp_path):
    _, _, iterations, _, l2_rate, _, dg_rate = (
        Demo("poisson", ranks, tmp_path).text.splitlines()[5].split()
    )
    assert [float(l2_rate), float(dg_rate)] == pytest.approx([5, 4], abs=0.05)
    assert int(iterations) <= 30


@real_only
@one_and_two_ranks
def test_poisson_on_a_mesh_file(ranks, tmp_path):
    output = run_python(
        ROOT / "demos" / "poisson.py", "--mesh", "absent.msh", ranks=ranks, check=False
    )
    assert "error: The mesh file absent.msh does not exist" in output
    demo = Demo("poisson", ranks, tmp_path, "--mesh", external_mesh("north_sea.msh"), "--degree", 4)
    assert demo["integral of u"] == pytest.approx(2.2654681e22, rel=1e-6)


@real_only
def test_hp_lshape(ranks, tmp_path):
    assert Demo("hp_lshape", ranks, tmp_path)["final error"] < 2e-5


@real_only
def test_hp_adaptive(ranks, tmp_path):
    assert Demo("hp_adaptive", ranks, tmp_path)["final error"] < 1e-4


@real_only
@one_and_two_ranks
def test_darcy(ranks, tmp_path):
    demo = Demo("darcy", ranks, tmp_path)
    assert (
        demo["largest imbalance, conservative flux"]
        < 1e-12
        < 1e-6
        < demo["largest imbalance, -κ∇u"]
    )
    assert demo["outflow"] == pytest.approx(demo["inflow"], rel=1e-10)


@real_only
def test_error_bound(ranks, tmp_path):
    demo = Demo("error_bound", ranks, tmp_path)
    assert 1 <= demo["least bound / error"] < demo["largest bound / error"] < 1.3


@real_only
def test_eigenvalue_bounds(ranks, tmp_path):
    demo = Demo("eigenvalue_bounds", ranks, tmp_path)
    assert demo["lower 1"] < 9.639723844021941 < demo["upper 1"] < demo["lower 1"] * (1 + 1e-8)


@real_only
@one_and_two_ranks
def test_stokes(ranks, tmp_path):
    demo = Demo("stokes", ranks, tmp_path)
    assert demo["divergence"] < 1e-8
    assert demo["strength of the vortex"] == pytest.approx(0.10008, abs=2e-5)


@real_only
def test_cavity(ranks, tmp_path):
    assert Demo("cavity", ranks, tmp_path)["stream function"] == pytest.approx(-0.1189366, abs=1e-5)


@real_only
def test_vortex_street_up_to_the_largest_drag(ranks, tmp_path):
    require_gmsh()
    demo = Demo("vortex_street", ranks, tmp_path, "--end", 3.93625, "--step", 0.02)
    assert demo["drag at the end"] == pytest.approx(2.950921575, rel=1e-3)
    assert "step 197 of 197" in demo.text
    assert (tmp_path / "vortex_street.xdmf").exists()


@real_only
@pytest.mark.parametrize("name", ["navier_stokes", "navier_stokes_ufl"])
def test_navier_stokes(name, ranks, tmp_path):
    require_gmsh()
    demo = Demo(name, ranks, tmp_path)
    assert demo["drag"] == pytest.approx(5.57953523384, rel=1e-4)
    assert demo["lift"] == pytest.approx(0.010618948, rel=1e-3)
    assert demo["pressure drop"] == pytest.approx(0.11752016697, rel=1e-3)


@real_only
def test_eigenvalues(ranks, tmp_path):
    pytest.importorskip("slepc4py")
    demo = Demo("eigenvalues", ranks, tmp_path)
    values = [demo[f"eigenvalue {i}"] for i in (1, 2, 3)]
    assert values == pytest.approx([9.639723844021941, 15.197251926454, 2 * np.pi**2], abs=1e-8)


@real_only
def test_cook(ranks, tmp_path):
    demo = Demo("cook", ranks, tmp_path)
    assert demo["plane stress"] == pytest.approx(23.95, rel=1e-3)
    stiff = [demo[f"λ/μ = {r}, {m} mesh"] for r in ("1e+03", "1e+07") for m in ("coarse", "fine")]
    assert stiff == pytest.approx([stiff[1]] * 4, rel=2e-3)


@real_only
def test_heat(ranks, tmp_path):
    coarse, fine = (Demo("heat", ranks, tmp_path, "--steps", n)["L2 error"] for n in (20, 40))
    assert fine < 1e-4
    assert coarse / fine == pytest.approx(4, rel=0.1)


@one_and_two_ranks
def test_helmholtz(ranks, tmp_path):
    if IS_COMPLEX:
        assert Demo("helmholtz", ranks, tmp_path)["L2 error"] < 1e-4
    else:
        assert "complex build" in run_python(
            ROOT / "demos" / "helmholtz.py", ranks=ranks, check=False
        )


@real_only
def test_paper(ranks, tmp_path):
    require_gmsh()
    Demo("paper", ranks, tmp_path, "--quick")

    def errors(name, **wanted):
        with (tmp_path / f"paper_{name}.csv").open() as file:
            rows = [
                r for r in csv.DictReader(file) if all(r[k] == str(v) for k, v in wanted.items())
            ]
        return np.array([float(row["error"]) for row in rows])

    assert errors("round_off").max() < 1e-12
    for method in ("new CR", "standard CR", "SIPG"):
        for p in (2, 4):
            coarse, fine = errors("h_convergence", method=method, p=p)
            if (method, p) == ("SIPG", 4):  # The paper's η is too small for it to have a rate.
                assert 1e-3 > fine > errors("h_convergence", method="new CR", p=p)[1]
            else:
                assert np.log2(coarse / fine) == pytest.approx(p, abs=0.5)
        low, high = errors("p_convergence", method=method)
        assert high < 0.01 * low
    assert errors("eta_sweep", eta=64).max() < 0.05
    assert errors("hp_lshape") == pytest.approx([1.876e-1, 7.399e-2], rel=0.02)
    coarse, fine = errors("stokes", method="velocity, consistent")
    assert fine < 0.5 * coarse < 0.2


@real_only
def test_transport(ranks, tmp_path):
    demo = Demo("transport", ranks, tmp_path)
    assert demo["largest value, weak"] < 1 < 5 < demo["largest value, strong"]
    assert demo["L2 error, weak"] < 2e-3
    resolved = Demo("transport", ranks, tmp_path, "--diffusivity", 0.05)
    assert resolved["L2 error, weak"] < 1.1 * resolved["L2 error, strong"] < 1e-4


@real_only
def test_hyperelasticity(ranks, tmp_path):
    # Lagrange elements of degree 4 give this on a mesh twice as fine.
    deflection = Demo("hyperelasticity", ranks, tmp_path)["deflection of the tip"]
    assert deflection == pytest.approx(2.7017, rel=2e-4)


@real_only
def test_mandel(ranks, tmp_path):
    demo = Demo("mandel", ranks, tmp_path)
    series = float(re.search(r"series: ([\d.]+)", demo.text)[1])
    assert demo["peak over initial pressure"] == pytest.approx(series, abs=2e-3)
    assert series > 1.05
    assert demo["relative error at the end"] < 1e-3
    assert demo["force on the plate over the load"] == pytest.approx(1, abs=1e-4)


@real_only
def test_cahn_hilliard(ranks, tmp_path):
    demo = Demo("cahn_hilliard", ranks, tmp_path)
    assert demo["change of mass"] < 1e-12
    assert demo["largest step of the energy"] < 0
    assert demo["final energy"] < 0.7 * demo["initial energy"]


@real_only
def test_thermal_stress(ranks, tmp_path):
    require_gmsh()
    stress = Demo("thermal_stress", ranks, tmp_path)["axial stress in MPa"]
    assert stress == pytest.approx(-105, rel=0.01)


@real_only
def test_fillet_stress(ranks, tmp_path):
    require_gmsh()
    demo = Demo("fillet_stress", ranks, tmp_path)
    assert demo["stress in MPa"] == pytest.approx(demo["by Lagrange elements"], rel=0.01)


@real_only
def test_drag(ranks, tmp_path):
    require_gmsh()
    assert Demo("drag", ranks, tmp_path)["drag"] == pytest.approx(5.57953523384, rel=5e-7)


@real_only
def test_rubber(ranks, tmp_path):
    # Lagrange elements of degree 3 give 349 N on a finer mesh.
    force = Demo("rubber", ranks, tmp_path)["force on the plate in N"]
    assert force == pytest.approx(349, rel=0.01)


@real_only
def test_buckling(ranks, tmp_path):
    pytest.importorskip("slepc4py")
    demo = Demo("buckling", ranks, tmp_path)
    lowest = np.pi**2 * 210e9 * 0.03 * 0.02**3 / 12 / (2 * 0.8) ** 2 / 1e3
    loads = [demo[f"load {index} in kN"] for index in range(1, 5)]
    assert loads == pytest.approx(lowest * np.array([1, 2.25, 9, 20.25]), rel=0.01)


@real_only
def test_sphere(ranks, tmp_path):
    require_gmsh()
    pytest.importorskip("slepc4py")
    assert Demo("sphere", ranks, tmp_path)["largest error"] < 1e-4


@real_only
def test_mantle_convection(ranks, tmp_path):
    demo = Demo("mantle_convection", ranks, tmp_path)
    assert demo["Nusselt number"] == pytest.approx(4.884409, rel=1e-4)
    assert demo["root mean square speed"] == pytest.approx(42.864947, rel=1e-4)


@real_only
def test_cylinder_3d_on_a_coarse_mesh(ranks, tmp_path):
    require_gmsh()
    demo = Demo("cylinder_3d", ranks, tmp_path, "--degree", 2, "--size", 0.035)
    assert demo["drag"] == pytest.approx(6.18533, rel=0.02)
    assert abs(demo["lift"]) < 0.02 * demo["drag"]
