"""Runs on a real Dask scheduler with two worker processes, all on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import distributed
import pytest

import dsmbuild
from dsmbuild.tiling import cluster
from tests.support import AREA, FOOTPRINTS, contents, until

# Workers load this. While a file names a building, that building kills its worker.
PRELOAD = """
import os, pathlib
from dsmbuild.reconstruction import one_building as building

def dying(footprint, begin=building.skipped_building):
    if pathlib.Path(footprint.id).exists():
        os._exit(1)
    return begin(footprint)

building.skipped_building = dying
"""


pytestmark = pytest.mark.slow


def dask(folder, *arguments):
    settings = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0", "TMPDIR": str(folder)}
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    command = [sys.executable, "-m", "dask", *arguments, *local]
    return subprocess.Popen(
        command, cwd=folder, env=os.environ | settings, stderr=subprocess.DEVNULL
    )


def scheduler_in(folder):
    process = dask(folder, "scheduler", "--port", "0", "--scheduler-file", "at.json")
    file = folder / "at.json"
    until(lambda: file.exists() and file.read_text().endswith("}"))
    return process, json.loads(file.read_text())["address"]


@pytest.fixture(scope="module")
def running(tmp_path_factory, buildings):
    """The scheduler's address, and the workers' folder."""
    folder = tmp_path_factory.mktemp("cluster")
    (folder / "dying.py").write_text(PRELOAD)
    scheduler, address = scheduler_in(folder)
    workers = dask(
        folder, "worker", address, "--nworkers", "2", "--nthreads", "1", "--preload", "dying.py"
    )
    try:
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, folder
    finally:
        for process in (workers, scheduler):
            process.terminate()
            process.wait(60)


@pytest.mark.parametrize("kind", ["raster", "cloud"])
def test_cluster_gives_the_same_bytes(cli, running, laz, kind):
    heights = shutil.copy(*((AREA, "here.tif") if kind == "raster" else (laz, "here.laz")))
    assert cli("run", heights, FOOTPRINTS, "-o", "a.jsonl").exit_code == 0
    assert (
        cli(
            "run", heights, FOOTPRINTS, "-o", "b.jsonl", "--scheduler", running[0], "--tile-size", 3
        ).exit_code
        == 0
    )
    assert Path("a.jsonl").read_bytes() == Path("b.jsonl").read_bytes()


def test_cluster_writes_the_same_folder(cli, running):
    run = "run", AREA, FOOTPRINTS, "--tile-size", 3
    assert cli(*run, "-o", "here/").exit_code == 0
    assert cli(*run, "-o", "there/", "--scheduler", running[0]).exit_code == 0
    assert contents("there") == contents("here")


def test_worker_with_another_version_is_refused(cli, running, monkeypatch):
    monkeypatch.setattr(dsmbuild, "__version__", "99")
    assert (
        "install 99 on all of them"
        in cli("run", AREA, FOOTPRINTS, "-o", "a.json", "--scheduler", running[0]).stderr
    )


def test_building_that_kills_cluster_workers_is_isolated(cli, running):
    (running[1] / "hip-1").touch()
    result = cli("run", AREA, FOOTPRINTS, "-o", "a.json", "--scheduler", running[0])
    (running[1] / "hip-1").unlink()
    assert "'hip-1' is skipped" in result.stderr
    assert "19 ok" in result.stderr


def test_address_without_a_scheduler_gets_a_clear_error(cli, monkeypatch):
    monkeypatch.setattr(cluster, "CLUSTER_CONNECT_TIMEOUT", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        result = cli(
            "run",
            AREA,
            FOOTPRINTS,
            "-o",
            "a.json",
            "--scheduler",
            f"tcp://127.0.0.1:{deaf.getsockname()[1]}",
        )
    assert result.exit_code == 1
    assert "no Dask scheduler answers" in result.stderr
    assert not os.listdir()


def test_cluster_without_workers_or_whose_scheduler_dies_does_not_hang(tmp_path, monkeypatch):
    scheduler, address = scheduler_in(tmp_path)
    try:
        with (
            monkeypatch.context() as patch,
            pytest.raises(dsmbuild.DsmbuildError, match="no workers"),
        ):
            patch.setattr(cluster, "CLUSTER_WORKER_TIMEOUT", 1)
            next(dsmbuild.reconstruct(AREA, FOOTPRINTS, scheduler=address))
        collect = cluster.Cluster.collect
        monkeypatch.setattr(
            cluster.Cluster, "collect", lambda self: scheduler.kill() or collect(self)
        )
        with pytest.raises(dsmbuild.DsmbuildError, match="scheduler is gone"):
            next(dsmbuild.reconstruct(AREA, FOOTPRINTS, scheduler=address))
    finally:
        scheduler.kill()
        scheduler.wait()
