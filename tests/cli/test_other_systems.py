"""What differs on Windows and macOS, as far as it can be simulated here."""

import locale
import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import pyogrio.raw
import pytest

import dsmbuild
from dsmbuild.io.paths import shell_quoted
from dsmbuild.io.vectors.footprints import open_layer
from tests.io.inputs.twins import OUTLINES
from tests.support import AREA, FOOTPRINTS

NAME = "Café Łódź 東京"


@pytest.fixture
def code_page(monkeypatch):
    monkeypatch.setattr(locale, "getpreferredencoding", lambda *_: "cp1252")


@pytest.mark.parametrize("buildings", [True, False])
def test_csv_is_read_as_utf8_in_any_locale(tmp_path, code_page, buildings):
    (tmp_path / "a.csv").write_text(f'WKT,id\n"{OUTLINES[0].wkt}",{NAME}\n', encoding="utf-8")
    ((_, footprint),) = next(open_layer(str(tmp_path / "a.csv"), buildings=buildings).chunks())
    assert footprint.id == NAME


@pytest.mark.parametrize("name", ["a.csv", "a.shp", "a.geojson"])
def test_layers_are_written_as_utf8_in_any_locale(tmp_path, town, code_page, name):
    dsmbuild.write_lines(
        AREA, [dsmbuild.Footprint(NAME, town.houses["hip-1"].outline)], tmp_path / name
    )
    assert NAME in pyogrio.raw.read(tmp_path / name, columns=["id"], encoding="UTF-8")[3][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        ("assess", "a.json", AREA),
        ("convert", "a.json", "-f", "CSV", "-o", "-"),
        ("convert", "a.json", "-o", "-"),
    ],
)
def test_data_on_standard_output_is_utf8_under_any_code_page(cli, buildings, arguments):
    dsmbuild.write(replace(buildings["hip-1"], id=NAME), "a.json")
    env = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert (
        NAME
        in subprocess.check_output([sys.executable, "-m", "dsmbuild", *arguments], env=env).decode()
    )


def test_help_survives_a_code_page_without_its_characters():
    env = os.environ | {"PYTHONIOENCODING": "cp932"}
    assert b"3 m" in subprocess.check_output(
        [sys.executable, "-m", "dsmbuild", "assess", "--help"], env=env
    )


def test_commands_need_neither_sighup_nor_the_main_thread(cli, monkeypatch):
    monkeypatch.delattr(signal, "SIGHUP", raising=False)
    arguments = "run", AREA, FOOTPRINTS, "--where", "id = 'hip-1'", "-o"
    assert cli(*arguments, "a.json").exit_code == 0
    thread = threading.Thread(target=cli, args=(*arguments, "b.json"))
    thread.start()
    thread.join()
    assert Path("b.json").read_bytes() == Path("a.json").read_bytes()


def test_suggested_commands_are_quoted_for_the_shell_of_the_system(monkeypatch):
    assert shell_quoted("my dsm.tif") == "'my dsm.tif'"
    monkeypatch.setattr(sys, "platform", "win32")
    assert (shell_quoted(r"C:\my data\a&b.tif"), shell_quoted(r"C:\a.tif")) == (
        r'"C:\my data\a&b.tif"',
        r"C:\a.tif",
    )
