"""Sphinx's settings. The source folder is the checkout, so links work as on a code host."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "dolfinx_cr"
extensions = ["myst_nb"]
root_doc = "README"
include_patterns = ["README.md", "C*.md", "docs/**.md", "demos/tutorial.ipynb"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout = "force", 600
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]


def write_formula(writer: Any, node: nodes.Element) -> None:
    """Write MathML, which browsers render without a script from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    # Equations that stand side by side become elements of their own, which wrap on a narrow screen.
    parts = [node.astext()] if "\\begin" in node.astext() else node.astext().split(r"\qquad")
    formula = "".join(convert(part, display="block" if is_block else "inline") for part in parts)
    if unknown := re.search(r"\\\w+", formula):
        raise ValueError(f"The formula {node.astext()!r} has the unknown command {unknown[0]}.")
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def add_menu(app: Any, name: str, source: list[str]) -> None:
    """Make the tables of pages in the README and in the list of demos the site's menu."""
    if name in (root_doc, "docs/demos"):
        for section in re.split(r"(?m)^#+ ", source[0]):
            if pages := re.findall(r"(?m)^\| \[.*?\]\((.*?)\)", section):
                caption = [f":caption: {section.splitlines()[0]}"] * (name == root_doc)
                source[0] += "\n".join(["\n```{toctree}", ":hidden:", *caption, *pages, "```\n"])


def add_scripts(app: Any, name: str, source: list[str]) -> None:
    """Show a script below each link to it that stands alone on its line."""
    listing = r"\g<0>\n\n```{literalinclude} \1\n```"
    source[0] = re.sub(r"(?m)^\[`demos/\w+\.py`\]\((.*)\)$", listing, source[0])


def add_index(app: Any, error: Exception | None) -> None:
    """Open the site at the README."""
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    """Register the functions above."""
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", add_menu)
    app.connect("source-read", add_scripts)
    app.connect("build-finished", add_index)
