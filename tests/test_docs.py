"""The examples in the manual run and print what it says, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dsmbuild
from tests.support import ROOT, program

DOCS = ROOT / "docs"


def text_of(page):
    return (DOCS / page).read_text(encoding="utf-8")


def code_blocks(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL))


def anchors_of(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8").lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_python_examples_run(tmp_path):
    (tmp_path / "sample_dsm").symlink_to(ROOT / "sample_dsm")
    code = code_blocks("python.md", "python")
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.splitlines() == re.findall(r"# prints (.*)", code)
    assert (tmp_path / "town.city.json").exists()
    assert (tmp_path / "town.glb").exists()


@pytest.mark.slow
@pytest.mark.parametrize("page", ["start.md", "lesson.md"])
def test_tutorial_runs_and_prints_what_it_says(tmp_path, page):
    script = code_blocks(page, "sh")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [program("sh"), "-ec", script]
    result = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    promised = re.findall(r"^# (.*)", script, re.MULTILINE)
    assert promised
    assert re.search(".*".join(map(re.escape, promised)), result.stderr, re.DOTALL), result.stderr


def test_api_reference_has_exactly_the_public_names():
    listed = re.findall(r"^\.\. auto\w+:: dsmbuild\.(\w+)", text_of("api.md"), re.MULTILINE)
    assert sorted(listed) == sorted(dsmbuild.__all__)


def test_every_link_leads_somewhere_and_every_picture_is_shown():
    pictures = set()
    for page in [*ROOT.glob("*.md"), *DOCS.glob("*.md")]:
        for name, anchor in re.findall(
            r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / (name or page.name)
            assert target.exists(), (page, name)
            if anchor:
                assert anchor in anchors_of(target), (page, name)
            if name.endswith(".png"):
                pictures.add(target.name)
    assert pictures == set(os.listdir(DOCS / "pictures"))


def test_every_source_file_that_the_manual_names_exists():
    sources = [
        path.as_posix()
        for folder in ("dsmbuild", "tests")
        for path in (ROOT / folder).rglob("*.py*")
    ]
    pages = [*ROOT.glob("*.md"), *DOCS.glob("*.md")]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    names = set(re.findall(r"`(?:\.\./)?([\w/]+\.pyi?)`", text))
    assert len(names) > 30
    assert [name for name in names if not any(path.endswith(f"/{name}") for path in sources)] == []
