"""With --log-json, every line on standard error is an event that a program can read."""

import json

import pytest

import dsmbuild
from tests.support import AREA, FOOTPRINTS


def events(result):
    assert result.stderr.isascii()
    return [json.loads(line) for line in result.stderr.splitlines()]


@pytest.mark.parametrize(
    "arguments",
    [
        ("run", AREA, FOOTPRINTS, "-o", "new.city.json"),
        ("detect", AREA, "-o", "found.gpkg"),
        ("ground", AREA, "-o", "ground.tif"),
        ("assess", "town.city.json", AREA),
    ],
    ids=lambda arguments: arguments[0],
)
def test_progress_rises_from_0_to_100_before_the_summary(cli, buildings, arguments):
    dsmbuild.write(buildings.values(), "town.city.json")
    lines = events(cli(*arguments, "--log-json"))
    percentages = [line["percent"] for line in lines if line["type"] == "progress"]
    assert percentages == sorted(set(percentages))
    assert (percentages[0], percentages[-1]) == (0, 100)
    assert len(percentages) > 2
    assert lines[-1]["type"] == "info"


def test_notice_is_a_warning(cli):
    result = cli("run", FOOTPRINTS, AREA, "--where", "id = 'hip-1'", "-o", "a.csv", "--log-json")
    message = f"taking {FOOTPRINTS} as the footprints, which usually come last"
    assert events(result)[0] == {"type": "warning", "message": message}


@pytest.mark.parametrize(
    ("options", "status", "text"), [([], 1, "é.tif: no such file"), (["--set", "a.b=1"], 2, "a.b")]
)
def test_error_is_one_event_and_keeps_its_exit_status(cli, options, status, text):
    result = cli("detect", "é.tif", "-o", "found.gpkg", "--log-json", "-q", *options)
    (event,) = events(result)
    assert (result.exit_code, event["type"]) == (status, "error")
    assert text in event["message"]
