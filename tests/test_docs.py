import re
import subprocess
import sys

import dsmbuild
from tests.support import ROOT

PAGE = (ROOT / "docs" / "python.md").read_text()


def test_python_examples_run(tmp_path):
    (tmp_path / "sample_dsm").symlink_to(ROOT / "sample_dsm")
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL))
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.startswith("tower-1") and (tmp_path / "town.city.json").exists()


def test_every_public_name_is_listed_and_can_be_imported():
    for name in dsmbuild.__all__:
        assert f"`{name}`" in PAGE and getattr(dsmbuild, name).__doc__
