"""A write that finds no room raises, harms no file, and lets the script go on."""

import pytest
from helpers import run_python

SCRIPT = """
import gc, resource, signal, sys
from pathlib import Path
from mpi4py import MPI
from dolfinx import mesh
import dolfinx_cr as cr

def series(path, uh):
    with cr.TimeSeries(path, uh) as steps:
        for time in range(50):
            steps.write(time)

small, large = (
    cr.interpolate(1.0, cr.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), 3))
    for n in (5, 40)
)
tasks = [(cr.write, name, large) for name in ("a.bp", "a.vtu", "a.xdmf")]
tasks += [(cr.save, "a.h5", large), (series, "b.bp", small), (series, "b.xdmf", small)]
cr.save("a.h5", small)
cr.write("c.bp", small)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, resource.RLIM_INFINITY))
failures = 0
for write, name, uh in tasks:
    try:
        write(name, uh)
    except (OSError, RuntimeError):
        failures += 1
    gc.collect()
resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
size = cr.num_active_dofs(cr.load("a.h5").function_space)
if MPI.COMM_WORLD.rank == 0:
    print(failures, size == 3 * 85 + 50)
"""


@pytest.mark.serial
@pytest.mark.script
@pytest.mark.parametrize("ranks", [1, 2])
def test_every_writer_raises(tmp_path, ranks):
    assert run_python("-c", SCRIPT, ranks=ranks, cwd=tmp_path, timeout=120) == "6 True\n"
