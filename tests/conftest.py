import functools
import gc
import importlib.machinery
import importlib.metadata
import importlib.util
import os
import time
import types
from pathlib import Path

from mpi4py import MPI

import ffcx.codegeneration.jit
import pytest
import setuptools
from dolfinx import jit
from hypothesis import settings

# On the small meshes here, optimizing a form takes longer than running it. DOLFINx reads its
# configuration once, so the demos and the manual's examples get another, with the default flags.
# Under both, a process waits for a form that another one is compiling.
CONFIGURATIONS = Path(__file__).with_name("config")
os.environ["XDG_CONFIG_HOME"] = str(CONFIGURATIONS / "forms")
jit.get_options()
os.environ["XDG_CONFIG_HOME"] = str(CONFIGURATIONS / "scripts")

# UFL makes millions of small objects, and Python would search all modules for cycles too often.
gc.freeze()
gc.set_threshold(20_000, 10, 10)

# For each form, setuptools would scan all installed packages and the whole JIT cache. That
# takes a fifth of the time of a cold run.
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)
setuptools.Distribution.parse_config_files = lambda *arguments, **options: None


class ModuleFinder:
    """Finds a compiled form by its name. FFCx's finder lists the whole cache for each form."""

    def __init__(self, folder, loader):
        self.folder, self.suffix = Path(folder), loader[1][0]

    def invalidate_caches(self):
        pass

    def find_spec(self, name):
        return importlib.util.spec_from_file_location(name, self.folder / (name + self.suffix))


machinery = types.SimpleNamespace(**vars(importlib.machinery) | {"FileFinder": ModuleFinder})
ffcx.codegeneration.jit.importlib = types.SimpleNamespace(machinery=machinery, util=importlib.util)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    if MPI.COMM_WORLD.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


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
