import os
import re
import subprocess
import sys
from pathlib import Path

import dsmbuild
from docs.tools import pictures, reference
from tests.support import ROOT, program

PAGE = (ROOT / "docs" / "python.md").read_text()


def test_python_examples_run(tmp_path):
    (tmp_path / "sample_dsm").symlink_to(ROOT / "sample_dsm")
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL))
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.splitlines() == re.findall(r"# prints (.*)", PAGE)
    assert (tmp_path / "town.city.json").exists() and (tmp_path / "town.glb").exists()


def test_every_public_name_is_listed_and_can_be_imported():
    for name in dsmbuild.__all__:
        assert f"`{name}`" in PAGE and getattr(dsmbuild, name).__doc__


def test_reference_is_what_the_code_gives():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), "run make docs"


def test_lesson_runs_and_prints_what_it_says(tmp_path):
    script = "".join(
        re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "lesson.md").read_text(), re.DOTALL)
    )
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = [program("sh"), "-ec", script]
    result = subprocess.run(
        command, cwd=tmp_path, env=os.environ | path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    promised = re.findall(r"^# (.*)", script, re.MULTILINE)
    assert promised and re.search(".*".join(map(re.escape, promised)), result.stderr, re.DOTALL), (
        result.stderr
    )


def test_every_picture_is_drawn_by_make_docs_and_every_link_leads_somewhere(tmp_path):
    pictures.main(tmp_path)
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [
        (page, *link)
        for page in pages
        for link in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text())
    ]
    shown = {Path(name).name for _, name, _ in links if name.endswith(".png")}
    assert shown == set(os.listdir(tmp_path)) == set(os.listdir(pictures.FOLDER))
    for page, name, anchor in links:
        target = page.parent / (name or page.name)
        assert target.exists()
        headings = (
            re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE) if anchor else [""]
        )
        assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], (
            page,
            name,
        )
