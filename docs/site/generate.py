"""Write the files that come from others: the reference from docstrings, and the notebook."""

import inspect
import json
import re
import textwrap
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx_cr as cr

ROOT = Path(__file__).parents[2]
#: The sections of the reference, and the subpackages whose names they hold.
SECTIONS = {
    "Elements, spaces and forms": ("elements", "spaces", "forms"),
    "Problems": ("problems", "engine"),
    "Flow": ("flow",),
    "Fluxes and bounds": ("estimates",),
    "Adaptivity": ("goal", "hp"),
    "Meshes, files and pictures": ("mesh", "io"),
}
#: Members that other modules of the package use, and that are no promise to users.
INTERNAL = {
    "DirichletBC": (
        "held",
        "moments",
        "sampled",
        "expression",
        "facet_values",
        "present",
        "recent_values",
    )
}
INTRODUCTION = """# Reference

<!-- `make generated` writes this page from the docstrings. Edit those. -->

All names are in `dolfinx_cr`. In a parallel run, all ranks must call a function that takes a mesh,
a space or a function. "CR" stands for Crouzeix-Raviart, and a facet is an edge of a triangle or a
face of a tetrahedron.

Each example runs after these imports, and a comment after a `print` is its output. `square.msh` is
a mesh of the unit square whose sides x = 0 and x = 1 have the names "left" and "right".

```py
import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_cr as cr
```
"""


def signature(name: str, item: Any) -> str:
    """Return a call with its defaults, and without annotations."""
    words = []
    for parameter in inspect.signature(item).parameters.values():
        word, default = str(parameter.replace(annotation=parameter.empty)), parameter.default
        if isinstance(default, MPI.Comm):
            word = f"{parameter.name}=MPI.COMM_WORLD"
        if parameter.kind == parameter.KEYWORD_ONLY and not any(w[0] == "*" for w in words):
            words.append("*")
        words += [word.replace("'", '"')] * (word != "self")
    return f"{name}({', '.join(words)})"


def prose(text: str) -> str:
    """Escape what Markdown would read as markup, outside code."""
    parts = text.split("`")
    parts[::2] = (re.sub(r"([*_\[\]<$])", r"\\\1", part) for part in parts[::2])
    return "`".join(parts)


def markdown(item: Any) -> str:
    """Return a docstring in Google's style as Markdown."""
    blocks = []
    for block in (inspect.getdoc(item) or "").split("\n\n"):
        title, _, body = block.partition(":\n")
        if title in ("Args", "Attributes", "Raises"):
            entries = re.findall(r"^    (\S+): (.*(?:\n {8}.*)*)", body, re.MULTILINE)
            lines = (f"- `{name}`: {prose(' '.join(text.split()))}" for name, text in entries)
            blocks.append(f"**{title.replace('Args', 'Arguments')}**\n\n" + "\n".join(lines))
        elif title == "Returns":
            blocks.append(f"**Returns:** {prose(' '.join(body.split()))}")
        elif title == "Example":
            blocks.append(f"**Example**\n\n```py\n{textwrap.dedent(body)}\n```")
        elif block.startswith("    "):
            blocks.append(f"```text\n{block}\n```")
        else:
            blocks.append(prose(block))
    return "\n\n".join(blocks)


def entry(name: str) -> str:
    """Return the text for a public name, with the members that its class documents."""
    item = getattr(cr, name)
    parts = [f"### {name}"]
    if inspect.isfunction(item) or name.endswith(("Problem", "Series")):
        parts.append(f"`{signature(name, item)}`")
    parts.append(markdown(item))
    own = [
        c
        for c in getattr(item, "__mro__", ())
        if re.match(r"dolfinx_cr\.(?!upstream)", c.__module__)
    ]
    for key, member in {k: v for c in own[::-1] for k, v in vars(c).items()}.items():
        is_method = inspect.isfunction(member)
        if (
            key[0] != "_"
            and key not in INTERNAL.get(name, ())
            and (is_method or isinstance(member, property))
            and member.__doc__
        ):
            parts.append(
                f"**`.{signature(key, member) if is_method else key}`**: {markdown(member)}"
            )
    return "\n\n".join(parts) + "\n"


def reference() -> str:
    """Return the page."""
    parts = [INTRODUCTION]
    for title, packages in SECTIONS.items():
        names = [n for n in cr.__all__ if getattr(cr, n).__module__.split(".")[1] in packages]
        parts += [f"## {title}\n", *map(entry, sorted(names, key=str.lower))]
    return "\n".join(parts)


def notebook() -> str:
    """Return the tutorial's script, whose cells start with `# %%`, as a notebook."""
    cells: list[dict[str, Any]] = []
    for index, chunk in enumerate((ROOT / "demos/tutorial.py").read_text().split("# %%")[1:]):
        kind, _, body = chunk.partition("\n")
        cell = {"cell_type": "code", "execution_count": None, "outputs": []}
        if "markdown" in kind:
            cell, body = {"cell_type": "markdown"}, re.sub(r"(?m)^# ?", "", body)
        source = body.strip().splitlines(keepends=True)
        cells.append(cell | {"id": f"cell-{index}", "metadata": {}, "source": source})
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    content = {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4}
    return json.dumps(content | {"nbformat_minor": 5}, indent=1, ensure_ascii=False) + "\n"


FILES = {"docs/reference.md": reference, "demos/tutorial.ipynb": notebook}

if __name__ == "__main__":
    for path, make in FILES.items():
        (ROOT / path).write_text(make())
