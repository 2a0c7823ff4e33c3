"""Print what the image installs: the package's requirements, and those of the given extras."""

import platform
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in sys.argv[1].split(",")]
for group in [project["dependencies"], *extras]:
    for name, _, condition in (requirement.partition(";") for requirement in group):
        if not name.startswith("dolfinx_cr") and f"!= '{platform.machine()}'" not in condition:
            print(name)
