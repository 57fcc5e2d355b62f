"""Workers that die, runs that are stopped and disks that fill up.

None of those hangs a run, loses a tile or leaves a false file.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import rasterio

import dsmbuild
from tests.support import AREA, FOOTPRINTS, contents, until

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform == "win32", reason="needs signals and process groups"),
]

RUN = ("run", AREA, FOOTPRINTS, "--tile-size", "6", "-j", "2")

# Python runs this as it starts. It makes a worker run a statement before each building, whose id
# the statement can read as `name`.
HOOK = """
import os, pathlib, signal, sys, time

if "dsmbuild.tiling.worker" in " ".join(sys.orig_argv):
    from dsmbuild.reconstruction import one_building as building

    def hooked(footprint, begin=building.skipped_building):
        name = footprint.id
        {}
        return begin(footprint)

    building.skipped_building = hooked
"""
KILL = "os.kill(os.getpid(), signal.SIGKILL)"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    dsmbuild.reconstruct(AREA, FOOTPRINTS, tile_size=6).write(folder)
    return contents(folder)


@pytest.fixture
def in_workers(monkeypatch, tmp_path_factory):
    def arrange(statement, template=HOOK):
        folder = tmp_path_factory.mktemp("hook")
        (folder / "sitecustomize.py").write_text(template.format(statement))
        monkeypatch.syspath_prepend(folder)
        monkeypatch.setenv("PYTHONPATH", str(folder))

    return arrange


@pytest.fixture
def stalled(cli, buildings, in_workers):
    """Start a run in its own session, and return once it stands still at its last building."""
    in_workers(
        f"name == {list(buildings)[-1]!r} and not os.path.exists('stalled') "
        "and [open('stalled', 'w'), time.sleep(600)]"
    )
    started = []

    def start(output, heights=AREA):
        command = [sys.executable, "-m", "dsmbuild", "run", heights, *RUN[2:], "-o", output]
        options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
        # A shell starts a job in the background with Ctrl-C ignored.
        run = subprocess.Popen(
            command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **options
        )
        started.append(run)
        until(lambda: os.path.exists("stalled"))
        return run

    yield start
    for run in started:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(run.pid, signal.SIGKILL)
        run.communicate()


def statuses(path):
    return {
        name: each["attributes"]
        for name, each in json.loads(Path(path).read_text())["CityObjects"].items()
    }


@pytest.mark.parametrize("times", [1, 2])
def test_worker_killed_halfway_changes_nothing(cli, whole, in_workers, times):
    deaths = "len(list(pathlib.Path().glob('death-*')))"
    in_workers(
        f"name == 'hip-1' and {deaths} < {times} and [open('death-%d' % {deaths}, 'w'), {KILL}]"
    )
    result = cli(*RUN, "-o", "out/")
    assert "a worker died (signal 9" in result.stderr
    assert len(list(Path().glob("death-*"))) == times
    assert result.exit_code == 0
    assert contents("out") == whole


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_building_that_always_kills_its_worker_is_isolated_and_reported(cli, in_workers, jobs):
    in_workers(f"name == 'hip-1' and {KILL}")
    command = [sys.executable, "-m", "dsmbuild", *RUN, "-o", "a.json", "-j", jobs]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0
    assert "'hip-1' is skipped" in result.stderr
    assert "19 ok" in result.stderr
    lost = statuses("a.json")["hip-1"]
    assert (lost["status"], lost["kind"]) == ("skipped", "hip")
    assert "killed its worker" in lost["reason"]


def test_run_stops_if_every_worker_dies_also_if_it_is_small(cli, in_workers):
    in_workers(KILL)
    result = cli(*RUN, "-o", "a.json", "--where", "id IN ('hip-1', 'flat-1')")
    assert result.exit_code == 1
    assert "every worker dies" in result.stderr
    assert not os.listdir()


def test_worker_that_dies_as_it_starts_is_an_error(in_workers):
    in_workers("import os; os._exit(3)", template="{}")
    with pytest.raises(
        dsmbuild.DsmbuildError, match=r"a worker died as it started \(exit status 3\)"
    ):
        list(dsmbuild.reconstruct(AREA, FOOTPRINTS, where="id = 'hip-1'", jobs=2))


def test_script_without_a_main_guard_runs_once_and_builds_all(cli):
    call = f"dsmbuild.reconstruct({AREA!r}, {FOOTPRINTS!r}, jobs=2)"
    script = f"import dsmbuild\nprint({call}.write('a.json').ok)"
    Path("script.py").write_text(script)
    assert subprocess.check_output([sys.executable, "script.py"], text=True) == "20\n"


def test_workers_get_the_gdal_options_of_the_caller_and_pass_on_their_notices(in_workers, caplog):
    in_workers(
        "building.log.warning('%s', __import__('rasterio').env.getenv()['GDAL_HTTP_USERAGENT']); "
        "print('noise')"
    )
    with (
        rasterio.Env(GDAL_HTTP_USERAGENT="a test"),
        rasterio.MemoryFile(Path(AREA).read_bytes()) as memory,
    ):
        (building,) = dsmbuild.reconstruct([memory.name], FOOTPRINTS, where="id = 'hip-1'", jobs=2)
    assert building.status == "ok"
    assert "a test" in caplog.messages


@pytest.mark.parametrize("sent", [signal.SIGTERM, getattr(signal, "SIGHUP", None)])
def test_signals_leave_no_scratch_folder(stalled, laz, tmp_path_factory, monkeypatch, sent):
    monkeypatch.setenv("TMPDIR", str(scratch := tmp_path_factory.mktemp("scratch")))
    run = stalled("a.json", laz)
    assert os.listdir(scratch)
    run.send_signal(sent)
    run.communicate(timeout=60)
    assert run.returncode == 128 + sent
    assert not os.listdir(scratch)
    assert os.listdir() == ["stalled"]


@pytest.mark.parametrize(
    ("stop", "sent", "status"),
    [
        (os.killpg, signal.SIGINT, 130),
        (os.kill, signal.SIGTERM, 143),
        (os.killpg, signal.SIGKILL, -9),
    ],
    ids=["Ctrl-C", "terminated", "killed"],
)
def test_stopped_run_keeps_its_finished_tiles_and_is_resumed(
    cli, whole, stalled, stop, sent, status
):
    run = stalled("out/")
    until(lambda: len(contents("out")) == len(whole) - 2)
    assert "another run is writing here" in cli(*RUN, "-o", "out/", "--resume").stderr
    stop(run.pid, sent)
    errors = run.communicate(timeout=60)[1]  # returns only once the workers are gone too
    assert run.returncode == status
    assert "Traceback" not in errors
    assert contents("out").items() < whole.items()
    assert not os.path.exists("out/index.geojson")
    assert (
        f"{len(whole) - 2} of {len(whole) - 1} tiles are finished"
        in cli(*RUN, "-o", "out/", "--resume").stderr
    )
    assert contents("out") == whole
    assert not list(Path("out").glob("*.part"))


def test_ctrl_c_leaves_no_single_file(stalled):
    run = stalled("a.jsonl")
    os.killpg(run.pid, signal.SIGINT)
    assert run.communicate(timeout=60)[1] == "Interrupted\n"
    assert os.listdir() == ["stalled"]


def test_busy_workers_end_when_only_the_parent_is_killed(stalled):
    run = stalled("a.jsonl")
    run.kill()
    assert run.communicate(timeout=60)[1] == ""  # the workers hold this pipe open
    assert not os.path.exists("a.jsonl")


def with_file_limit(size, *arguments):
    """A limit on the size of files fails a write as a full disk does."""
    code = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({size}, {size})); "
    code += "from dsmbuild.cli import main; main()"
    return subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True, timeout=120
    )


def test_full_disk_keeps_the_finished_tiles(cli, whole):
    limit = max(map(len, whole.values())) - 1
    result = with_file_limit(limit, *RUN, "-o", "out/")
    assert result.returncode == 1
    assert result.stderr.count("\n") == 1
    assert "check the disk" in result.stderr
    assert set() < contents("out").items() < whole.items()
    assert not os.path.exists("out/index.geojson")
    assert cli(*RUN, "-o", "out/", "--resume").exit_code == 0
    assert contents("out") == whole


@pytest.mark.parametrize("kind", ["raster", "cloud"])
def test_full_disk_leaves_the_old_file(cli, laz, whole, kind):
    Path("a.json").write_text("mine")
    result = with_file_limit(
        9000, "run", AREA if kind == "raster" else laz, FOOTPRINTS, "-o", "a.json", "--overwrite"
    )
    assert result.returncode == 1
    assert ("a.json" if kind == "raster" else "TMPDIR") in result.stderr
    assert os.listdir() == ["a.json"]
    assert Path("a.json").read_text() == "mine"
