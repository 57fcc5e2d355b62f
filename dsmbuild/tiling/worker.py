"""The program that each local worker runs.

It reads pickled tasks from standard input, and writes its log records and results to standard
output. Its imports are few, so that it notices at once when its parent is gone.
"""

import contextlib
import importlib
import logging
import os
import pickle
import queue
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from logging.handlers import QueueHandler
from typing import IO, Any, NamedTuple

from dsmbuild.errors import DsmbuildError

Task = Callable[[], Any]

#: A worker's messages are pairs of one of these and a value.
READY, LOG, OUTCOME = "ready", "log", "outcome"


class Setup(NamedTuple):
    """What a worker is told first: the level of the parent's log, and its options for GDAL."""

    log_level: int
    gdal_options: dict[str, Any]
    preload: str  # a module that the tasks need


def send(stream: IO[bytes], message: object) -> None:
    """Write one message. It is pickled twice, so that it can be received without importing its classes."""
    pickle.dump(pickle.dumps(message, pickle.HIGHEST_PROTOCOL), stream)
    stream.flush()


def receive(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield each pickled message until the other process is gone."""
    with contextlib.suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
        while True:
            yield pickle.load(stream)


def attempt(task: Task) -> Any:
    """Return the task's result, or its exception in a form that is sure to survive pickling."""
    try:
        return task()
    except Exception as error:
        plain = (
            type(error)(str(error))
            if isinstance(error, DsmbuildError)
            else RuntimeError(repr(error))
        )
        plain.add_note(f"In the worker: {traceback.format_exc()}")
        return plain


class _LogRelay(QueueHandler):
    def __init__(self, replies: IO[bytes]) -> None:
        super().__init__(queue.SimpleQueue())
        self._replies = replies

    def enqueue(self, record: logging.LogRecord) -> None:
        send(self._replies, (LOG, record))


def _listen(inbox: "queue.SimpleQueue[bytes]") -> None:
    for message in receive(sys.stdin.buffer):
        inbox.put(message)
    os._exit(0)  # The parent is gone, and nobody wants the task that is under way.


def serve() -> None:
    """Run tasks until the parent closes standard input, or dies."""
    replies = os.fdopen(os.dup(1), "wb")
    # What a library prints must not get between the messages.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(inbox,), daemon=True).start()

    setup: Setup = pickle.loads(inbox.get())
    log = logging.getLogger("dsmbuild")
    log.setLevel(setup.log_level)
    log.addHandler(_LogRelay(replies))

    import rasterio

    importlib.import_module(
        setup.preload
    )  # A broken installation must fail here, and not in a task.

    with rasterio.Env(**setup.gdal_options), contextlib.suppress(OSError):
        send(replies, (READY, None))
        while True:
            task = inbox.get()
            send(replies, (OUTCOME, attempt(lambda: pickle.loads(task)())))  # noqa: B023


def main() -> None:
    """Serve, and end without Python's clean-up, which would wait for the thread that reads standard input."""
    try:
        serve()
    except Exception:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)
