import os
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from dolfinx import jit
from hypothesis import settings

# On the small meshes here, optimizing a form takes longer than running it. DOLFINx reads its
# configuration once, so the demos and the manual's examples still get the default flags.
with pytest.MonkeyPatch.context() as patch:
    patch.setenv("XDG_CONFIG_HOME", str(Path(__file__).with_name("config")))
    jit.get_options()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    for marker, most_ranks in ("serial", 1), ("long", 2):
        if MPI.COMM_WORLD.size > most_ranks:
            items[:] = [item for item in items if not item.get_closest_marker(marker)]


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


def pytest_runtest_logreport(report):
    # After a failure on one rank the others would wait for it forever.
    if report.failed and MPI.COMM_WORLD.size > 1:
        message = f"FAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}\n"
        os.write(2, message.encode())
        time.sleep(1)
        MPI.COMM_WORLD.Abort(1)
