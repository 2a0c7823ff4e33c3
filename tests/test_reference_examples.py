"""Each public name explains its arguments, and has an example that runs on any number of ranks."""

import inspect
import re
import textwrap

import pytest
from helpers import ROOT, real_only
from mesh_files import write_tagged_square

import dolfinx_cr as cr

pytestmark = pytest.mark.core
every_name = pytest.mark.parametrize("name", cr.__all__)
IMPORTS = re.search(r"(?s)```py\n(.*?)```", (ROOT / "docs" / "reference.md").read_text())[1]


@real_only
@every_name
def test_example_prints_what_it_says(name, folder, monkeypatch, capsys):
    example = textwrap.dedent(inspect.getdoc(getattr(cr, name)).partition("Example:\n")[2])
    assert f"cr.{name}" in example
    write_tagged_square(folder)
    monkeypatch.chdir(folder)
    exec(IMPORTS + example, {})
    expected = re.findall(r"print\(.*\)  # (.*)", example)
    assert capsys.readouterr().out.splitlines() == expected
    assert expected or len(list(folder.iterdir())) > 1, "It must print or write something."


@pytest.mark.serial
@every_name
def test_every_argument_is_explained(name):
    item = getattr(cr, name)
    is_called = inspect.isfunction(item) or name.endswith(("Problem", "Series"))
    methods = [getattr(item, key, None) for key in ("solve", "steps", "force", "write")]
    for function in filter(None, [item if is_called else None, *methods]):
        explained = re.findall(r"(?m)^    \**(\w+): ", inspect.getdoc(function))
        assert set(inspect.signature(function).parameters) - {"self"} <= set(explained)
