"""Compile the C kernels, with the compiler and the cache that DOLFINx uses for forms."""

import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from dolfinx import jit

from dolfinx_cr.elements import enriched, simplices
from dolfinx_cr.elements.family import MAX_DEGREE
from dolfinx_cr.engine.kernels.memory import LANES

_FILES = sorted(Path(__file__).parent.glob("*.[ch]"))
_SOURCES = [str(path) for path in _FILES if path.suffix == ".c"]
_FLAGS = ["-O2", "-fpeel-loops", "-shared", "-fPIC", "-fno-math-errno"]
#: The most scalar functions that an edge and a face can have.
_MAX_MODES = {2: MAX_DEGREE, 3: simplices.num_polynomials(enriched.max_degree(3) - 1, 2)}
#: The `cache_dir` of each problem that has been given one. They come before the default.
FOLDERS: dict[Path, None] = {}


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


@functools.cache
def accepts(flag: str) -> bool:
    """Return whether the compiler knows a flag."""
    command = [*_compiler(), flag, "-Werror", "-E", "-x", "c", os.devnull]
    try:
        subprocess.run(command, check=True, capture_output=True)
    except subprocess.CalledProcessError:
        return False
    except OSError:
        pass  # Without a compiler only the cache can serve, and it was filled with the usual flags.
    return True


@functools.cache
def native_flags() -> tuple[str, ...]:
    """Return the flags that tune code to this processor, if the compiler has any.

    They name its instruction set, so that machines with one home folder get their own builds.
    """
    if not accepts("-march=native"):
        return ()
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = [line for line in lines if line.startswith(("flags", "Features"))]
    processor = platform.machine() + (features[0] if features else platform.node())
    return "-march=native", f"-DPROCESSOR_{hashlib.sha256(processor.encode()).hexdigest()[:12]}"


def build(components: int, dimension: int) -> Path:
    """Return the library of the kernels for a number of real components and a dimension."""
    sizes = {"COMPONENTS": components, "DIMENSION": dimension}
    sizes |= {"LANES": LANES, "MAX_MODES": _MAX_MODES[dimension]}
    flags = [*_FLAGS, *native_flags(), *(f"-D{name}={size}" for name, size in sizes.items())]
    text = "".join([*(source.read_text() for source in _FILES), *flags])
    name = f"dolfinx_cr_{hashlib.sha256(text.encode()).hexdigest()[:20]}.so"
    folders = [*FOLDERS, Path(jit.get_options()["cache_dir"])]
    for folder in folders:
        if os.path.exists(folder / name):
            return folder / name
    folder = folders[0]
    library = folder / name
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        output = Path(scratch) / library.name
        command = [*_compiler(), *flags, *_SOURCES, "-o", str(output), "-lm"]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise RuntimeError(
                f"Compiling the kernels of dolfinx_cr failed: {getattr(error, 'stderr', error)}\n"
                "Install GCC or Clang, or name one in the environment variable CC."
            ) from error
        return output.replace(library)
