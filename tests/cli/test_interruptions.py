"""Workers that die, runs that are stopped and disks that fill up. None hangs, loses a tile or leaves a false file."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import dsmbuild
from dsmbuild.pipeline import building
from tests.support import AREA, FOOTPRINTS, contents, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs forked workers and /proc")

RUN = ("run", AREA, FOOTPRINTS, "--tile-size", "6", "-j", "2")

# The command line, with workers that stand still at one building.
STALLING = """
import pathlib, sys, time
from dsmbuild.cli import main
from dsmbuild.pipeline import building

def stalling(footprint, begin=building.unbuilt):
    if footprint.id == sys.argv[1]:
        pathlib.Path("stalled").touch()
        while not pathlib.Path("go on").exists():
            time.sleep(0.02)
    return begin(footprint)

building.unbuilt = stalling
main(sys.argv[2:])
"""


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    dsmbuild.reconstruct(AREA, FOOTPRINTS, tile_size=6).write(folder)
    return contents(folder)


@pytest.fixture
def kill_at(monkeypatch):
    def arrange(condition):
        def dying(footprint, begin=building.unbuilt):
            return os.kill(os.getpid(), signal.SIGKILL) if condition(footprint.id) else begin(footprint)

        monkeypatch.setattr(building, "unbuilt", dying)

    return arrange


@pytest.fixture
def stalled(cli, buildings):
    """Starts a run in a session of its own, and returns once it stands still at its last building."""
    started = []

    def start(output):
        command = [sys.executable, "-c", STALLING, list(buildings)[-1], *RUN, "-o", output]
        started.append(run := subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True))
        until(lambda: os.path.exists("stalled"))
        return run

    yield start
    for run in started:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(run.pid, signal.SIGKILL)
        run.communicate()


def statuses(path):
    return {name: each["attributes"] for name, each in json.loads(Path(path).read_text())["CityObjects"].items()}


@pytest.mark.parametrize("times", [1, 2])
def test_worker_killed_halfway_changes_nothing(cli, whole, kill_at, times):
    def first_times(name):
        deaths = len(list(Path().glob("death-*")))
        return name == "hip-1" and deaths < times and not Path(f"death-{deaths}").touch()

    kill_at(first_times)
    result = cli(*RUN, "-o", "out/")
    assert "a worker died (signal 9" in result.stderr and len(list(Path().glob("death-*"))) == times
    assert result.exit_code == 0 and contents("out") == whole


@pytest.mark.parametrize("jobs", [1, 2])
def test_building_that_always_kills_its_worker_is_isolated_and_reported(cli, kill_at, jobs):
    kill_at(lambda name: name == "hip-1")
    result = cli(*RUN, "-o", "a.json", "-j", jobs)
    assert result.exit_code == 0 and "'hip-1' is skipped" in result.stderr and "19 ok" in result.stderr
    lost = statuses("a.json")["hip-1"]
    assert (lost["status"], lost["kind"]) == ("skipped", "hip") and "killed its worker" in lost["reason"]


def test_run_stops_if_every_worker_dies(cli, kill_at):
    kill_at(lambda name: True)
    result = cli(*RUN, "-o", "a.json")
    assert result.exit_code == 1 and "every worker dies" in result.stderr and not os.listdir()


@pytest.mark.parametrize(
    ("stop", "sent", "status"),
    [(os.killpg, signal.SIGINT, 130), (os.kill, signal.SIGTERM, 143), (os.killpg, signal.SIGKILL, -9)],
    ids=["Ctrl-C", "terminated", "killed"],
)
def test_stopped_run_keeps_its_finished_tiles_and_is_resumed(cli, whole, stalled, stop, sent, status):
    run = stalled("out/")
    until(lambda: len(contents("out")) == len(whole) - 2)
    assert "another run is writing here" in cli(*RUN, "-o", "out/", "--resume").stderr
    stop(run.pid, sent)
    errors = run.communicate(timeout=60)[1]  # returns only once the workers are gone too
    assert run.returncode == status and "Traceback" not in errors
    assert contents("out").items() < whole.items() and not os.path.exists("out/index.geojson")
    assert f"{len(whole) - 2} of {len(whole) - 1} tiles are finished" in cli(*RUN, "-o", "out/", "--resume").stderr
    assert contents("out") == whole and not list(Path("out").glob("*.part"))


def test_ctrl_c_leaves_no_single_file(stalled):
    run = stalled("a.jsonl")
    os.killpg(run.pid, signal.SIGINT)
    assert run.communicate(timeout=60)[1] == "Interrupted\n" and os.listdir() == ["stalled"]


def test_workers_end_when_only_the_parent_is_killed(stalled):
    run = stalled("a.jsonl")
    run.kill()
    Path("go on").touch()
    assert run.communicate(timeout=60)[1] == ""  # the workers hold this pipe open
    assert not os.path.exists("a.jsonl")


def with_file_limit(size, *arguments):
    """A limit on the size of files fails a write as a full disk does."""
    code = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({size}, {size})); from dsmbuild.cli import main; main()"
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, timeout=120)


def test_full_disk_keeps_the_finished_tiles(cli, whole):
    limit = max(map(len, whole.values())) - 1
    result = with_file_limit(limit, *RUN, "-o", "out/")
    assert result.returncode == 1 and result.stderr.count("\n") == 1 and "check the disk" in result.stderr
    assert set() < contents("out").items() < whole.items() and not os.path.exists("out/index.geojson")
    assert cli(*RUN, "-o", "out/", "--resume").exit_code == 0 and contents("out") == whole


@pytest.mark.parametrize("kind", ["raster", "cloud"])
def test_full_disk_leaves_the_old_file(cli, laz, whole, kind):
    Path("a.json").write_text("mine")
    result = with_file_limit(9000, "run", AREA if kind == "raster" else laz, FOOTPRINTS, "-o", "a.json", "--overwrite")
    assert result.returncode == 1 and ("a.json" if kind == "raster" else "TMPDIR") in result.stderr
    assert os.listdir() == ["a.json"] and Path("a.json").read_text() == "mine"
