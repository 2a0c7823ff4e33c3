"""Programs that were written for a release still run, and print what its manual says.

They are the README's script, the manual's examples and the demos, as git has them at each released
commit. A demo must also pass the tests that it had then.
"""

import io
import re
import subprocess
import tarfile

import pytest
from helpers import EXTERNAL_MESHES, ROOT, real_only, run_python
from mesh_files import write_tagged_square

pytestmark = [pytest.mark.serial, pytest.mark.release, real_only]
RELEASES = ["049ea78", "e7344b2", "a008982"]
#: This test demands a force that was too low. `test_demos.py` has the right one.
CORRECTED = "tests/test_demos.py::test_rubber"


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """A folder with the files of a release, but for its package."""
    command = [
        "git",
        "archive",
        request.param,
        "README.md",
        "docs",
        "demos",
        "tests",
        "pyproject.toml",
    ]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("needs a clone with the history of the releases")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def test_examples_of_the_manual(release, tmp_path):
    count = 0
    for page in [release / "README.md", *sorted((release / "docs").glob("*.md"))]:
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
        if blocks:
            folder, script = tmp_path / page.stem, "\n".join(blocks)
            folder.mkdir()
            write_tagged_square(folder)
            expected = re.findall(r"^print\(.*\)  # (.*)$", script, re.MULTILINE)
            assert run_python("-c", script, cwd=folder).splitlines() == expected, page.name
            count += 1
    assert count > 3


def test_demos(release, monkeypatch):
    present = {s.name: s.read_bytes() for s in (ROOT / "demos").glob("*.py")}
    scripts = (release / "demos").glob("*.py")
    changed = {s.stem for s in scripts if s.read_bytes() != present.get(s.name)}
    if changed <= {"rubber"}:
        pytest.skip("its demos are the present ones, which test_demos.py runs")
    monkeypatch.setenv("DOLFINX_CR_MESHES", str(EXTERNAL_MESHES))
    # Each demo has a time limit of its own.
    command = "-m", "pytest", "-q", "tests/test_demos.py", "--deselect", CORRECTED
    output = run_python(*command, cwd=release, timeout=None)
    assert int(re.search(r"(\d+) passed", output)[1]) > 5
