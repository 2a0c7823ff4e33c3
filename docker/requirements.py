"""Print the names of the packages that the image installs."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in ("binary", "demos", "test")]
for group in [project["dependencies"], *extras]:
    print(*(requirement.split(";")[0] for requirement in group))
