"""The code in the README and the manual runs, and the reference names everything public."""

import inspect
import re

import pytest
from helpers import ROOT, real_only, run_python
from mesh_files import write_tagged_square

import dolfinx_cr as cr

pytestmark = pytest.mark.serial
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@real_only
@pytest.mark.script
@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.name)
def test_examples_run_and_print_what_they_say(page, tmp_path):
    """The blocks of a page form one script. A comment after a `print` is its output."""
    write_tagged_square(tmp_path)
    script = "\n".join(code(page))
    (tmp_path / "example.py").write_text(script)
    expected = re.findall(r"^print\(.*\)  # (.*)$", script, re.MULTILINE)
    assert expected
    assert run_python("example.py", cwd=tmp_path).splitlines() == expected


@real_only
@pytest.mark.script
def test_manual_saves_on_one_number_of_ranks_and_loads_on_another(tmp_path):
    write_tagged_square(tmp_path)
    *saving, loading = code(ROOT / "docs" / "files.md")
    run_python("-c", "\n".join(saving), ranks=2, cwd=tmp_path)
    (expected,) = re.findall(r"^print\(.*\)  # (.*)$", loading, re.MULTILINE)
    assert run_python("-c", loading, ranks=3, cwd=tmp_path).count(expected) == 3


def test_reference_has_every_public_name_and_argument():
    text = (ROOT / "docs" / "reference.md").read_text()
    for name in cr.__all__:
        (entry,) = re.findall(rf"^\| `{name}\b.*", text, re.MULTILINE)
        item = getattr(cr, name)
        if inspect.isfunction(item) or name.endswith(("Problem", "Series")):
            assert all(argument in entry for argument in inspect.signature(item).parameters), name


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
