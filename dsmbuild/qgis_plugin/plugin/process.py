"""Run the program as a process, and relay the lines of its `--log-json` to Processing.

This module does not import `qgis`, so that it can be tested without QGIS.
"""

from __future__ import annotations

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from typing import IO, Any

from .environment import NO_CONSOLE_WINDOW

#: The Cancel button is checked every so many seconds.
CANCEL_POLL_INTERVAL = 0.1
#: A cancelled program has this many seconds to end by itself, and is then killed.
CANCEL_GRACE_PERIOD = 3.0


class ProgramFailed(Exception):
    """The program could not be started, or ended with an error."""


class RunCancelled(Exception):
    """The user cancelled, and the program has ended."""


def run_program(
    command: list[str],
    environment: Mapping[str, str],
    feedback: Any,
    *,
    span: tuple[float, float] = (0, 100),
    aliases: Mapping[str, str] | None = None,
) -> None:
    """Run the program to its end.

    Parameters
    ----------
    command : list of str
        The program and its arguments, which no shell sees.
    environment : mapping of str to str
        The whole environment of the process.
    feedback : QgsProcessingFeedback
        It gets the progress and the messages, and says whether the user has cancelled.
    span : (float, float)
        The percentages between which this command moves the progress bar.
    aliases : mapping of str to str, optional
        What messages should call each scratch file, whose path means nothing to the user.

    Raises
    ------
    ProgramFailed
        With the program's own message, if it has one.
    RunCancelled
        If the user has cancelled.
    """
    errors = []
    start, end = span
    with _running(command, environment) as process:
        assert process.stderr
        for line in _lines_until_cancelled(process.stderr, feedback):
            event = _parse_event(line)
            message = event.get("message", "")
            for path, alias in (aliases or {}).items():
                message = message.replace(path, alias)

            if event["type"] == "progress":
                feedback.setProgress(start + (end - start) * event["percent"] / 100)
            elif event["type"] == "error":
                errors.append(message)
            elif event["type"] == "warning":
                feedback.pushWarning(message)
            elif event["type"] == "text":
                feedback.pushConsoleInfo(message)
                # This is how click reports a wrong option, before the log is set up.
                if message.startswith("Error: "):
                    errors.append(message[len("Error: ") :])
            else:
                feedback.pushInfo(message)
        status = process.wait()
    if status != 0:
        crash = f"{command[0]}: ended with status {status}; check the log above, and the memory"
        raise ProgramFailed("\n".join(errors) or crash)


def _parse_event(line: str) -> dict[str, Any]:
    """Return the event on a line. What a library or a crash prints has the type "text"."""
    with contextlib.suppress(ValueError):
        event = json.loads(line)
        if isinstance(event, dict) and "type" in event:
            return event
    return {"type": "text", "message": line}


@contextlib.contextmanager
def _running(command: list[str], environment: Mapping[str, str]) -> Iterator[subprocess.Popen]:
    """Start a process, and see to it that the process has ended after the block."""
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            env=environment,
            creationflags=NO_CONSOLE_WINDOW,
        )
    except OSError as error:
        raise ProgramFailed(
            f"{command[0]}: cannot be started ({error.strerror}); "
            "choose Plugins > dsmbuild > Locate the program"
        ) from error
    try:
        yield process
    finally:
        if process.poll() is None:
            _stop(process)


def _lines_until_cancelled(stream: IO[bytes], feedback: Any) -> Iterator[str]:
    """Yield the lines of a pipe. A thread reads them, because Windows cannot poll a pipe."""
    lines: queue.Queue[bytes | None] = queue.Queue()

    def read() -> None:
        with stream:
            for line in stream:
                lines.put(line)
        lines.put(None)

    threading.Thread(target=read, daemon=True).start()
    while not feedback.isCanceled():
        try:
            line = lines.get(timeout=CANCEL_POLL_INTERVAL)
        except queue.Empty:
            continue
        if line is None:
            return
        yield line.decode(errors="replace").rstrip()
    raise RunCancelled


def _stop(process: subprocess.Popen) -> None:
    """End the program. Its workers end by themselves as soon as it is gone."""
    if sys.platform == "win32":
        # dsmbuild.exe only launches Python, so the whole tree of processes must go.
        system_folder = os.path.join(os.environ.get("SYSTEMROOT", "C:\\Windows"), "System32")
        with contextlib.suppress(OSError):
            subprocess.run(
                [os.path.join(system_folder, "taskkill.exe"), "/F", "/T", "/PID", str(process.pid)],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                creationflags=NO_CONSOLE_WINDOW,
            )
    else:
        process.terminate()
    try:
        process.wait(CANCEL_GRACE_PERIOD)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
