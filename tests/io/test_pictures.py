import sys

import numpy as np
import pytest
from dolfinx import fem
from helpers import COMM, ROOT, curved, random_degrees, real_only, run_python, square

import dolfinx_cr as cr


def function(values, shape=None, msh=None):
    return cr.interpolate(values, cr.functionspace(msh or square(4), 3, shape=shape))


def drawn(item, measure, **options):
    """Return on all ranks a measurement of the collections in a picture."""
    figure = cr.plot(item, **options)
    assert (figure is None) == (COMM.rank > 0)
    return COMM.bcast(figure and measure(figure.axes[0].collections))


def limits(item, **options):
    return drawn(item, lambda layers: (*layers[0].get_clim(), layers[0].cmap.name), **options)


def test_fields_degrees_and_meshes(folder):
    msh = square(3)
    steps = fem.Function(fem.functionspace(msh, ("DG", 0)))
    steps.interpolate(lambda x: x[0])
    V = cr.functionspace(msh, random_degrees(msh, 4, 5))
    assert drawn(
        function(lambda x: x[:2], (2,)), lambda c: c[0].get_array().max()
    ) == pytest.approx(2**0.5)
    assert drawn(steps, lambda c: np.ptp(c[0].get_array().reshape(18, -1), axis=1).max()) == 0
    assert drawn(V, lambda c: set(c[0].get_array())) == {4, 5}
    assert drawn(curved(2), lambda c: len(c[0].get_paths()), path=folder / "a.png") == 8
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")


def test_colour_limits():
    assert limits(function(lambda x: x[0])) == (pytest.approx(0), pytest.approx(1), "viridis")
    signed = function(lambda x: 3 * x[0] - 1)
    assert limits(signed) == (pytest.approx(-2), pytest.approx(2), "RdBu_r")
    assert limits(signed, clim=(0, None), cmap="magma") == (0, pytest.approx(2), "magma")
    assert limits(function(5))[:2] == pytest.approx((4.5, 5.5))
    graded = cr.graded_mesh(square(4), [(0, 0)], 12)
    assert 3 < limits(function(lambda x: 1 / (x[0] + x[1] + 1e-6), msh=graded))[1] < 10
    peak = function(lambda x: np.exp(-300 * (x[0] ** 2 + x[1] ** 2)), msh=graded)
    assert limits(peak)[1] == pytest.approx(1, abs=1e-3)


def test_lines_and_arrows_stay_visible():
    ramp = function(lambda x: x[0])
    edges = drawn(
        ramp,
        lambda c: [
            (p.vertices[:, 0].mean(), colour[0])
            for p, colour in zip(c[1].get_paths(), c[1].get_edgecolor(), strict=True)
        ],
        show_mesh=True,
    )
    assert all(brightness == (x < 0.5) for x, brightness in edges if abs(x - 0.5) > 0.25)
    slow = function(lambda x: (x[1] ** 3 + 1e-6, 0), (2,))
    lengths = drawn(slow, lambda c: np.hypot(c[1].U, c[1].V))
    assert len(lengths) > 300
    assert lengths.min() > 0.4 * lengths.max()


def test_contours_streamlines_and_displacement():
    ramp = function(lambda x: x[0] ** 2)
    line = drawn(ramp, lambda c: c[1].get_paths()[0].vertices, contours=[0.25])
    assert line[:, 0] == pytest.approx(0.5, abs=1e-3)
    assert drawn(ramp, lambda c: list(c[1].levels), contours=3) == pytest.approx([0.25, 0.5, 0.75])
    swirl = function(lambda x: (0.5 - x[1], x[0] - 0.5), (2,), ramp.function_space.mesh)
    lines = drawn(swirl, lambda c: c[1].get_segments(), streamlines=True)
    assert len(lines) > 10
    assert max(np.ptp(np.hypot(*(line - 0.5).T)) for line in lines) < 0.01
    moved = drawn(
        ramp,
        lambda c: np.concatenate([p.vertices for p in c[1].get_paths()]),
        displacement=swirl,
        scale=2,
        show_mesh=True,
    )
    assert [moved.min(), moved.max()] == pytest.approx([-1, 2])
    for words, options in {
        "clim": {"clim": (1, 0)},
        "contours": {"contours": 0},
        "streamlines": {"streamlines": True},
        "displacement": {"displacement": ramp},
    }.items():
        with pytest.raises(ValueError, match=words):
            cr.plot(ramp, **options)


@real_only
def test_pyvista_grid_has_the_full_degree(monkeypatch):
    pyvista = pytest.importorskip("pyvista")
    uh = function(lambda x: x[0] ** 3 - x[1])
    uh.name = "u"
    grid, points = cr.to_pyvista(uh), np.random.default_rng(0).uniform(0.1, 0.9, (9, 3)) * [1, 1, 0]
    values = COMM.bcast(
        None if grid is None else np.array(pyvista.PolyData(points).sample(grid)["u"])
    )
    assert values == pytest.approx(points[:, 0] ** 3 - points[:, 1], abs=1e-6)
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(ImportError, match="pip install pyvista"):
        cr.to_pyvista(uh)


@real_only
@pytest.mark.serial
@pytest.mark.script
def test_pyvista_draws_a_jump_off_screen():
    pytest.importorskip("pyvista")
    script = """
import dolfinx_cr as cr, pyvista
from dolfinx import fem
uh = fem.Function(fem.functionspace(cr.lshape_mesh(), ("DG", 0)))
uh.interpolate(lambda x: 1.0 * (x[1] > 0))
plotter = pyvista.Plotter(off_screen=True, window_size=(200, 200))
plotter.add_mesh(cr.to_pyvista(uh), cmap="bwr", lighting=False, show_scalar_bar=False)
plotter.view_xy()
red, green, blue = plotter.screenshot(return_img=True)[..., :3].astype(int).T
print((red > blue + 200).sum() / (blue > red + 200).sum())
"""
    assert float(run_python("-c", script)) == pytest.approx(2, rel=0.05)


@real_only
@pytest.mark.serial
@pytest.mark.script
def test_in_a_notebook_each_plot_appears_once(tmp_path):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    cases = {
        "cr.plot(msh)": 1,
        "cr.plot(msh);": 1,
        "figure = cr.plot(msh)": 1,
        "figure": 1,
        "cr.plot(msh)\ncr.plot(msh)": 2,
        "from matplotlib import pyplot\ncr.plot(msh, ax=pyplot.gca())": 1,
    }
    notebook = nbformat.read(ROOT / "demos" / "tutorial.ipynb", 4)
    count = len(notebook.cells)
    notebook.cells += map(nbformat.v4.new_code_cell, cases)
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [cell.get("outputs", []) for cell in notebook.cells]
    pictures = [sum("image/png" in o.get("data", {}) for o in cell) for cell in outputs]
    assert pictures[count:] == list(cases.values())
    assert [number for number in pictures[:count] if number] == [1, 1, 1, 1]
    text = "".join(output.get("text", "") for cell in outputs for output in cell)
    assert "step   cells" in text
    assert "\r" not in text
