"""The parts of the plugin that need no QGIS: the process, its environment and its scratch files."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

from dsmbuild.qgis_plugin.plugin import process
from dsmbuild.qgis_plugin.plugin.environment import clean_environment
from dsmbuild.qgis_plugin.plugin.scratch import staged_result


def new_feedback():
    return mock.Mock(**{"isCanceled.return_value": False})


def run_python(code, feedback, **options):
    process.run_program([sys.executable, "-c", code], os.environ, feedback, **options)


def printing(*lines, status=0):
    return f"import sys; print(*{lines!r}, sep='\\n', file=sys.stderr); sys.exit({status})"


def test_each_line_goes_to_its_place_in_the_log():
    feedback = new_feedback()
    code = printing(
        '{"type": "progress", "percent": 50}',
        '{"type": "warning", "message": "/scratch/a.gpkg is odd"}',
        '{"type": "info", "message": "done"}',
        "[1, 2]",
    )
    run_python(code, feedback, span=(20, 40), aliases={"/scratch/a.gpkg": "Houses"})
    feedback.setProgress.assert_called_once_with(30)
    feedback.pushWarning.assert_called_once_with("Houses is odd")
    feedback.pushInfo.assert_called_once_with("done")
    feedback.pushConsoleInfo.assert_called_once_with("[1, 2]")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('{"type": "error", "message": "a.tif: is empty"}', "^a.tif: is empty$"),
        ("Error: No such option", "^No such option$"),
        ("Segmentation fault", "ended with status 3"),
    ],
)
def test_failure_carries_the_best_message_there_is(line, expected):
    with pytest.raises(process.ProgramFailed, match=expected):
        run_python(printing(line, status=3), new_feedback())


def test_file_that_is_no_program_is_reported():
    with pytest.raises(process.ProgramFailed, match=r"cannot be started.*Locate the program"):
        process.run_program([__file__], {}, new_feedback())


@pytest.mark.parametrize("platform", ["linux", "win32"])
def test_program_that_does_not_clean_up_is_killed_and_leaves_no_file(
    platform, tmp_path, monkeypatch
):
    monkeypatch.setattr(process, "CANCEL_GRACE_PERIOD", 0.05)
    monkeypatch.setattr(process, "sys", SimpleNamespace(platform=platform))
    taskkill = mock.Mock()
    monkeypatch.setattr(process.subprocess, "run", taskkill)
    feedback = new_feedback()
    feedback.isCanceled = lambda: feedback.pushConsoleInfo.called
    target = tmp_path / "ground.tif"
    target.write_text("earlier")

    with pytest.raises(process.RunCancelled), staged_result(str(target)) as staged:
        code = (
            "import os, signal, sys, time; signal.signal(signal.SIGTERM, signal.SIG_IGN); "
            f"open({staged!r}, 'w').write('half'); "
            "print(os.getpid(), file=sys.stderr, flush=True); time.sleep(600)"
        )
        run_python(code, feedback)

    (pid,) = feedback.pushConsoleInfo.call_args.args
    assert not Path("/proc", pid).exists()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {target.name: "earlier"}
    calls = [call.args[0][1:] for call in taskkill.call_args_list]
    assert calls == ([["/F", "/T", "/PID", pid]] if platform == "win32" else [])


def test_environment_loses_the_libraries_of_qgis_and_keeps_the_rest():
    kept = {"HOME": "/home/me", "PROJECT": "town", "GDAL_HTTP_PROXY": "proxy", "NUMBA_X": "1"}
    names = "PYTHONHOME PYTHONPATH GDAL_DATA GDAL_DRIVER_PATH PROJ_LIB PROJ_DATA QT_PLUGIN_PATH"
    given = kept | dict.fromkeys(names.split(), "/qgis") | {"OSGEO4W_ROOT": "/qgis"}
    given["PATH"] = os.pathsep.join(["/qgis/bin", "/qgis2/bin"])
    assert clean_environment(given, "/qgis/apps/qgis") == kept | {"PATH": "/qgis2/bin"}


def test_path_keeps_a_folder_that_qgis_shares_with_the_system():
    assert clean_environment({"PATH": "/usr/bin"}, "/usr") == {"PATH": "/usr/bin"}
