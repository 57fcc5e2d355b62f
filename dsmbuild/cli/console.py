"""What the user sees on standard error: notices, progress and errors."""

import contextlib
import functools
import logging
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import click

from dsmbuild.errors import DsmbuildError
from dsmbuild.tiling.processes import ONE_THREAD

log = logging.getLogger("dsmbuild")

OWN_PROCESS = object()  # as click's `obj`: no other program shares this process


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Note: " if record.levelno == logging.WARNING else ""
        print(
            prefix + self.format(record), file=sys.stderr, flush=True
        )  # the progress bar redirects this


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command -q and -v, and turn its errors into one message and exit status 1."""

    @click.option("-q", "--quiet", is_flag=True, help="Print only errors and data.")
    @click.option("-v", "--verbose", is_flag=True, help="Print details, and tracebacks.")
    @functools.wraps(command)
    def wrapper(quiet: bool, verbose: bool, **options: Any) -> None:
        if any(
            isinstance(each, _Echo) for each in log.handlers
        ):  # called by another command, which does the reporting
            return command(**options)
        os.environ.update(ONE_THREAD | dict(os.environ))
        handler, level = _Echo(), log.level
        log.addHandler(handler)
        log.setLevel(logging.DEBUG if verbose else logging.ERROR if quiet else logging.INFO)
        try:
            with _exit_on_signals():
                command(**options)
        except (click.ClickException, click.exceptions.Exit):
            raise
        except (
            BrokenPipeError
        ):  # the reader has all that it wants; Python must not try again at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except KeyboardInterrupt:
            log.error("Interrupted")
            raise click.exceptions.Exit(128 + signal.SIGINT) from None
        except Exception as error:
            log.debug("", exc_info=True)
            expected = isinstance(error, DsmbuildError)
            raise click.ClickException(
                str(error) if expected else f"{error!r}; -v shows where"
            ) from error
        finally:
            log.removeHandler(handler)
            log.setLevel(level)

    return wrapper


def is_own_process() -> bool:
    """Return whether the command runs as a program, and not inside another."""
    return click.get_current_context().obj is OWN_PROCESS


@contextlib.contextmanager
def _exit_on_signals() -> Iterator[None]:
    """End with an exception when the process is told to, or loses its terminal, so that scratch files go."""
    numbers = [
        getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
    ]
    is_main = threading.current_thread() is threading.main_thread()
    # A signal that is ignored, as under nohup, stays so.
    numbers = [
        number for number in numbers if is_main and signal.getsignal(number) == signal.SIG_DFL
    ]

    def stop(number: int, _frame: object) -> None:
        for (
            each
        ) in numbers:  # A closing terminal signals twice, which would interrupt the clean-up.
            signal.signal(each, signal.SIG_IGN)
        sys.exit(128 + number)

    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Callable[[float], None]]:
    """Gives the function that is told the share done. The bar is drawn on a terminal only."""
    if not (sys.stderr.isatty() and log.isEnabledFor(logging.INFO)):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(
        console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False
    ) as bar:
        task, drawn = bar.add_task(description, total=1), 0.0

        def show(share: float) -> None:
            nonlocal drawn
            bar.update(task, completed=share)
            if time.monotonic() - drawn > 0.1:
                bar.refresh()
                drawn = time.monotonic()

        yield show


@contextlib.contextmanager
def model_path(path: str) -> Iterator[str]:
    """The path itself, or for "-" a scratch file with standard input."""
    if path != "-":
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="dsmbuild-") as folder:
        with open(path := os.path.join(folder, "standard input"), "wb") as out:
            shutil.copyfileobj(sys.stdin.buffer, out)
        yield path


def printable(text: str) -> str:
    """An id or a name on one line, with no control characters for the terminal to act on."""
    return text if text.isprintable() else repr(text)
