"""The zip file, and the rules for the code in it."""

import ast
import configparser
import json
import sys
import zipfile
from pathlib import Path

import dsmbuild
from tests.support import ROOT


def test_zip_is_one_folder_that_qgis_can_install(cli):
    result = cli("qgis-plugin")
    assert result.exit_code == 0, result.output
    with zipfile.ZipFile("dsmbuild.zip") as archive:
        names = archive.namelist()
        metadata = configparser.ConfigParser()
        metadata.read_string(archive.read("dsmbuild_qgis/metadata.txt").decode())
        program = json.loads(archive.read("dsmbuild_qgis/program.json"))
    general = metadata["general"]
    assert {name.partition("/")[0] for name in names} == {"dsmbuild_qgis"}
    assert {"dsmbuild_qgis/__init__.py", f"dsmbuild_qgis/{general['icon']}"} <= set(names)
    assert (general["version"], general["qgisMinimumVersion"]) == (dsmbuild.__version__, "3.22")
    assert Path(program).is_file()


def test_portable_zip_holds_no_path_and_no_time(cli):
    cli("qgis-plugin", "--portable", "-o", "first.zip")
    piped = cli("qgis-plugin", "--portable", "-o", "-").stdout_bytes
    assert Path("first.zip").read_bytes() == piped
    with zipfile.ZipFile("first.zip") as archive:
        assert "dsmbuild_qgis/program.json" not in archive.namelist()
        assert archive.namelist() == sorted(archive.namelist())
        assert {entry.date_time for entry in archive.infolist()} == {(1980, 1, 1, 0, 0, 0)}


def test_existing_zip_is_replaced_only_on_request(cli):
    Path("dsmbuild.zip").write_text("mine")
    assert "--overwrite" in cli("qgis-plugin").stderr
    assert Path("dsmbuild.zip").read_text() == "mine"
    assert cli("qgis-plugin", "--overwrite").exit_code == 0
    assert zipfile.is_zipfile("dsmbuild.zip")


def test_plugin_is_python_37_and_imports_only_the_standard_library_and_qgis():
    imported = set()
    for path in (ROOT / "dsmbuild" / "qgis_plugin" / "plugin").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"), feature_version=(3, 7))):
            if isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                imported.add(node.module)
    assert {name.partition(".")[0] for name in imported} - sys.stdlib_module_names == {"qgis"}
