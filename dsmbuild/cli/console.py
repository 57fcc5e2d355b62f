"""What the user sees on standard error: notices, progress, the summary and errors."""

import contextlib
import functools
import json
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
from dsmbuild.tiling.progress import showing_side_progress

if TYPE_CHECKING:
    from rich.progress import Progress as RichProgress

    from dsmbuild.tiling.tally import Summary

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


class _JsonLinesHandler(_StderrHandler):
    def emit(self, record: logging.LogRecord) -> None:
        _print_event(record.levelname.lower(), message=self.format(record))


def _print_event(kind: str, **members: object) -> None:
    """Print one line of --log-json. It is ASCII, so that no code page can damage it."""
    print(json.dumps({"type": kind, **members}), file=sys.stderr, flush=True)


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command -q, -v and --log-json, and turn its errors into one message and status 1."""

    @click.option("-q", "--quiet", is_flag=True, help="Print only errors and data.")
    @click.option("-v", "--verbose", is_flag=True, help="Print details, and tracebacks.")
    @click.option(
        "--log-json", is_flag=True, help="Print progress, notices and errors as lines of JSON."
    )
    @functools.wraps(command)
    def wrapper(quiet: bool, verbose: bool, log_json: bool, **options: Any) -> None:
        if any(isinstance(handler, _StderrHandler) for handler in log.handlers):
            # Another command has called this one, and does the reporting.
            command(**options)
            return
        for name, value in ONE_THREAD.items():
            os.environ.setdefault(name, value)
        handler = _JsonLinesHandler() if log_json else _StderrHandler()
        with (
            _logging_to(handler, quiet, verbose),
            _errors_in_log() if log_json else contextlib.nullcontext(),
            _errors_as_messages(),
            _exit_on_signals(),
            showing_side_progress(progress_bar),
        ):
            command(**options)

    return wrapper


def is_own_process() -> bool:
    """Return whether the command runs as a program, and not inside another."""
    return click.get_current_context().obj is OWN_PROCESS


@contextlib.contextmanager
def _logging_to(handler: logging.Handler, quiet: bool, verbose: bool) -> Iterator[None]:
    level = logging.INFO
    if verbose:
        level = logging.DEBUG
    elif quiet:
        level = logging.ERROR
    earlier_level = log.level
    log.addHandler(handler)
    log.setLevel(level)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(earlier_level)


@contextlib.contextmanager
def _errors_in_log() -> Iterator[None]:
    """Log the error that click would print as text, and keep its exit status."""
    try:
        yield
    except click.ClickException as error:
        log.error("%s", error.format_message())
        raise click.exceptions.Exit(error.exit_code) from error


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
    """Give a function to call with the share that is done.

    A terminal gets a bar, and with --log-json any reader gets lines of JSON.
    """
    is_json = any(isinstance(handler, _JsonLinesHandler) for handler in log.handlers)
    if not log.isEnabledFor(logging.INFO) or not (is_json or sys.stderr.isatty()):
        yield lambda _: None
    elif is_json:
        yield _progress_events(description)
    else:
        with _terminal_bar(description) as show:
            yield show


def _progress_events(description: str) -> Callable[[float], None]:
    """Return a function that prints an event for each new whole percentage, starting with 0."""
    last_percent = -1

    def report(share: float) -> None:
        nonlocal last_percent
        percent = int(100 * share)
        if percent > last_percent:
            _print_event("progress", task=description, percent=percent)
            last_percent = percent

    report(0)
    return report


@functools.cache
def _terminal_bars() -> "RichProgress":
    """Return the display of all bars. A terminal can have only one at a time."""
    from rich.console import Console
    from rich.progress import Progress as RichProgress

    console = Console(stderr=True)
    return RichProgress(console=console, transient=True, auto_refresh=False, redirect_stdout=False)


@contextlib.contextmanager
def _terminal_bar(description: str) -> Iterator[Callable[[float], None]]:
    bars = _terminal_bars()
    is_outermost = not bars.tasks
    last_drawn = 0.0

    def show(share: float) -> None:
        nonlocal last_drawn
        bars.update(task, completed=share)
        if time.monotonic() - last_drawn > PROGRESS_INTERVAL:
            bars.refresh()
            last_drawn = time.monotonic()

    with bars if is_outermost else contextlib.nullcontext():
        task = bars.add_task(description, total=1)
        try:
            yield show
        finally:
            bars.remove_task(task)


def log_statuses(summary: "Summary", noun: str) -> None:
    """Print how many buildings or objects have each status, and the reasons."""
    counts = (summary.ok, summary.simplified, summary.block, summary.skipped)
    log.info("%d %s: %d ok, %d simplified, %d block, %d skipped", summary.buildings, noun, *counts)
    for reason, count in summary.reasons.items():
        log.info("  %d %s", count, printable(reason))


def printable(text: str) -> str:
    """Return an id or a name on one line, without control characters for a terminal to act on."""
    return text if text.isprintable() else repr(text)
