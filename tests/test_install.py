"""The package as users get it: built, installed elsewhere, and run away from the checkout."""

import json
import os
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.support import AREA, FOOTPRINTS, ROOT, program

pytestmark = pytest.mark.slow


def call(*command, **options):
    result = subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, **options
    )
    assert result.returncode == 0, result.stderr
    return result


@pytest.fixture
def source(tmp_path):
    """A copy of the working tree, so that building leaves nothing behind in it."""
    shutil.copytree(
        ROOT / "dsmbuild",
        tmp_path / "source" / "dsmbuild",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    return tmp_path / "source"


def install(requirement, folder):
    """Install into a new environment that borrows this one's dependencies.

    Return the command and the package's folder.
    """
    venv.create(folder)
    packages, scripts = (
        Path(sysconfig.get_path(kind, "venv", {"base": folder})) for kind in ("purelib", "scripts")
    )
    call(sys.executable, "-m", "pip", "--python", folder, "install", "--no-deps", requirement)
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    return scripts / "dsmbuild", packages / "dsmbuild"


def main_job(command, folder, **environment):
    result = call(
        command,
        "run",
        AREA,
        FOOTPRINTS,
        "-o",
        "town.city.json",
        cwd=folder,
        env=os.environ | environment,
    )
    statuses = [
        b["attributes"]["status"]
        for b in json.loads((folder / "town.city.json").read_text())["CityObjects"].values()
    ]
    assert statuses == ["ok"] * 20
    return result.stderr


def test_wheel_runs_the_main_job_from_a_read_only_install_and_compiles_once(source, tmp_path):
    call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path / "dist", source)
    command, package = install(next((tmp_path / "dist").glob("*.whl")), tmp_path / "env")
    assert (package / "py.typed").exists()
    assert (package / "__init__.pyi").exists()
    for module in list(
        package.rglob("__init__.py")
    ):  # permissions would not stop root, but a file in the way does
        shutil.rmtree(module.with_name("__pycache__"), ignore_errors=True)
        module.with_name("__pycache__").touch()
    home = {
        "HOME": str(tmp_path / "home"),
        "XDG_CACHE_HOME": str(tmp_path / "home"),
        "NUMBA_CACHE_DIR": "",
    }
    assert main_job(command, tmp_path, **home).count("compiling") == 1
    (tmp_path / "town.city.json").unlink()
    assert "compiling" not in main_job(command, tmp_path, **home)
    assert list((tmp_path / "home").rglob("*.nbi"))
    call(command, "demo", cwd=tmp_path, env=os.environ | home)
    assert "webgl2" in (tmp_path / "dsmbuild-demo" / "town.html").read_text()


def test_git_url_runs_the_main_job(source, tmp_path):
    git = program("git"), "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"
    for step in (["init"], ["add", "."], ["commit", "-m", "Add the package"]):
        call(*git, *step)
    command, _ = install(f"git+{source.as_uri()}", tmp_path / "env")
    main_job(command, tmp_path, NUMBA_DISABLE_JIT="1")  # the kernels are plain Python too
