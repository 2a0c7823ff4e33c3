"""The code in the README and the manual runs, and the reference names everything public."""

import re
import runpy

import pytest
from helpers import ROOT, real_only, run_python
from mesh_files import write_tagged_square

import dolfinx_cr as cr

pytestmark = pytest.mark.serial
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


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


def test_generated_files_are_up_to_date_and_name_everything():
    files = runpy.run_path(ROOT / "docs" / "site" / "generate.py")["FILES"]
    for path, make in files.items():
        assert (ROOT / path).read_text() == make(), f"{path} is outdated. Run `make generated`."
    names = re.findall(r"^### (.*)", files["docs/reference.md"](), re.MULTILINE)
    assert sorted(names) == sorted(cr.__all__)


@real_only
@pytest.mark.script
def test_tutorial_runs_as_a_script(tmp_path):
    output = run_python(ROOT / "demos" / "tutorial.py", ranks=2, cwd=tmp_path)
    assert float(re.search(r"distance from Lagrange: (\S+)", output)[1]) < 1e-3
    assert len(list(tmp_path.glob("results/tutorial_*.png"))) == 4
    assert float(re.search(r"mean: (\S+)", output)[1]) == pytest.approx(0.2140758 / 3, rel=1e-5)


def test_each_demo_has_its_article():
    listing = (ROOT / "docs" / "demos.md").read_text()
    scripts = {path.stem for path in (ROOT / "demos").glob("*.py")}
    for name in scripts - {"common", "cylinder", "paper", "tutorial"}:
        assert f"(demos/{name}.md)" in listing
        assert f"demos/{name}.py)" in (ROOT / "docs" / "demos" / f"{name}.md").read_text()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
