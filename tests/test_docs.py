import re
import subprocess
import sys

import dsmbuild
from tests import reference
from tests.support import ROOT

PAGE = (ROOT / "docs" / "python.md").read_text()


def test_python_examples_run(tmp_path):
    (tmp_path / "sample_dsm").symlink_to(ROOT / "sample_dsm")
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL))
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.splitlines() == re.findall(r"# prints (.*)", PAGE)
    assert (tmp_path / "town.city.json").exists() and (tmp_path / "town.glb").exists()


def test_every_public_name_is_listed_and_can_be_imported():
    for name in dsmbuild.__all__:
        assert f"`{name}`" in PAGE and getattr(dsmbuild, name).__doc__


def test_reference_is_what_the_code_gives():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), "run make reference"
