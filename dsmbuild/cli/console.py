"""What the user sees on standard error: notices, progress, the summary and errors."""

import contextlib
import functools
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import click

from dsmbuild.errors import DsmbuildError
from dsmbuild.tiling.processes import ONE_THREAD

if TYPE_CHECKING:
    from dsmbuild.tiling.store import Summary

#: As click's `obj`, this says that no other program shares the process.
OWN_PROCESS = object()
#: The progress bar is redrawn at most once in this many seconds.
PROGRESS_INTERVAL = 0.1

log = logging.getLogger("dsmbuild")


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Note: " if record.levelno == logging.WARNING else ""
        # The progress bar replaces sys.stderr, so it is looked up for each record.
        print(prefix + self.format(record), file=sys.stderr, flush=True)


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command -q and -v, and turn its errors into one message and exit status 1."""

    @click.option("-q", "--quiet", is_flag=True, help="Print only errors and data.")
    @click.option("-v", "--verbose", is_flag=True, help="Print details, and tracebacks.")
    @functools.wraps(command)
    def wrapper(quiet: bool, verbose: bool, **options: Any) -> None:
        if any(isinstance(handler, _StderrHandler) for handler in log.handlers):
            # Another command has called this one, and does the reporting.
            command(**options)
            return
        for name, value in ONE_THREAD.items():
            os.environ.setdefault(name, value)
        with _logging_to_stderr(quiet, verbose), _errors_as_messages(), _exit_on_signals():
            command(**options)

    return wrapper


def is_own_process() -> bool:
    """Return whether the command runs as a program, and not inside another."""
    return click.get_current_context().obj is OWN_PROCESS


@contextlib.contextmanager
def _logging_to_stderr(quiet: bool, verbose: bool) -> Iterator[None]:
    level = logging.INFO
    if verbose:
        level = logging.DEBUG
    elif quiet:
        level = logging.ERROR
    handler = _StderrHandler()
    earlier_level = log.level
    log.addHandler(handler)
    log.setLevel(level)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(earlier_level)


@contextlib.contextmanager
def _errors_as_messages() -> Iterator[None]:
    try:
        yield
    except (click.ClickException, click.exceptions.Exit):
        raise
    except BrokenPipeError:
        # The reader has all that it wants, and Python must not try to write again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        log.error("Interrupted")
        raise click.exceptions.Exit(128 + signal.SIGINT) from None
    except Exception as error:
        log.debug("", exc_info=True)
        message = str(error) if isinstance(error, DsmbuildError) else f"{error!r}; -v shows where"
        raise click.ClickException(message) from error


@contextlib.contextmanager
def _exit_on_signals() -> Iterator[None]:
    """Turn a request to end, or a closed terminal, into an exception that removes scratch files."""
    signals = []
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            # A signal that is ignored, as under nohup, stays so.
            if number and signal.getsignal(number) == signal.SIG_DFL:
                signals.append(number)

    def stop(received: int, _frame: object) -> None:
        # A closing terminal signals twice, which would interrupt the clean-up.
        for number in signals:
            signal.signal(number, signal.SIG_IGN)
        sys.exit(128 + received)

    for number in signals:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in signals:
            signal.signal(number, signal.SIG_DFL)


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Callable[[float], None]]:
    """Give a function to call with the share that is done. Only a terminal gets a bar."""
    if not (sys.stderr.isatty() and log.isEnabledFor(logging.INFO)):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, auto_refresh=False, redirect_stdout=False
    ) as bar:
        task = bar.add_task(description, total=1)
        last_drawn = 0.0

        def show(share: float) -> None:
            nonlocal last_drawn
            bar.update(task, completed=share)
            if time.monotonic() - last_drawn > PROGRESS_INTERVAL:
                bar.refresh()
                last_drawn = time.monotonic()

        yield show


def log_statuses(summary: "Summary", noun: str) -> None:
    """Print how many buildings or objects have each status, and the reasons."""
    counts = (summary.ok, summary.simplified, summary.block, summary.skipped)
    log.info("%d %s: %d ok, %d simplified, %d block, %d skipped", summary.buildings, noun, *counts)
    for reason, count in summary.reasons.items():
        log.info("  %d %s", count, printable(reason))


def printable(text: str) -> str:
    """Return an id or a name on one line, without control characters for a terminal to act on."""
    return text if text.isprintable() else repr(text)
