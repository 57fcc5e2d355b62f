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
from collections.abc import Iterator
from enum import StrEnum
from functools import partial
from logging.handlers import QueueHandler
from typing import IO, Any, NamedTuple

from dsmbuild.errors import DsmbuildError
from dsmbuild.kernel_modules import ALL_KERNEL_MODULES
from dsmbuild.tiling.pool import Task


class ReplyKind(StrEnum):
    """What a worker has to say. Each of its replies is a pair of such a kind and a value."""

    #: The worker has started. There is no value.
    READY = "ready"
    #: The value is a log record.
    LOG = "log"
    #: The value is the result or the exception of a task.
    OUTCOME = "outcome"


class WorkerSetup(NamedTuple):
    """The first message that a worker receives.

    Attributes
    ----------
    log_level : int
        The level of the parent's log.
    gdal_options : dict
        The options of the parent's `rasterio.Env`.
    preload : str
        A module that the tasks need.
    """

    log_level: int
    gdal_options: dict[str, Any]
    preload: str


def send(stream: IO[bytes], message: object) -> None:
    """Write one message to another process.

    The message is pickled twice, so that it can be received without importing its classes.
    """
    pickle.dump(pickle.dumps(message, pickle.HIGHEST_PROTOCOL), stream)
    stream.flush()


def receive(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield each message, still pickled once, until the other process is gone."""
    with contextlib.suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
        while True:
            yield pickle.load(stream)


def run_task(task: Task) -> Any:
    """Return the task's result, or its exception in a form that is sure to survive pickling."""
    try:
        return task()
    except Exception as error:
        plain_error: Exception
        if isinstance(error, DsmbuildError):
            plain_error = type(error)(str(error))
        else:
            plain_error = RuntimeError(repr(error))
        plain_error.add_note(f"In the worker: {traceback.format_exc()}")
        return plain_error


def _unpickle_and_call(pickled_task: bytes) -> Any:
    """Load a task and call it, so that a failure to load it is an error of that task."""
    task = pickle.loads(pickled_task)
    return task()


class _LogRelay(QueueHandler):
    """A log handler that sends each record to the parent."""

    def __init__(self, replies: IO[bytes]) -> None:
        super().__init__(queue.SimpleQueue())
        self._replies = replies

    def enqueue(self, record: logging.LogRecord) -> None:
        send(self._replies, (ReplyKind.LOG, record))


def _listen_to_parent(inbox: queue.SimpleQueue[bytes]) -> None:
    """Queue the parent's messages, and end this process as soon as the parent is gone."""
    for message in receive(sys.stdin.buffer):
        inbox.put(message)
    # Nobody wants the result of the task that is under way.
    os._exit(0)


def _reserve_standard_output() -> IO[bytes]:
    """Return the pipe to the parent, and keep what a library prints from getting into it."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    return replies


def serve() -> None:
    """Run tasks until the parent closes standard input, or dies."""
    replies = _reserve_standard_output()
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen_to_parent, args=(inbox,), daemon=True).start()

    setup: WorkerSetup = pickle.loads(inbox.get())
    log = logging.getLogger("dsmbuild")
    log.setLevel(setup.log_level)
    log.addHandler(_LogRelay(replies))

    import rasterio

    from dsmbuild.kernel_cache import load_compiled_kernels

    # A broken installation must fail here, and not in a task.
    importlib.import_module(setup.preload)
    load_compiled_kernels(ALL_KERNEL_MODULES)

    with rasterio.Env(**setup.gdal_options), contextlib.suppress(OSError):
        send(replies, (ReplyKind.READY, None))
        while True:
            task = partial(_unpickle_and_call, inbox.get())
            send(replies, (ReplyKind.OUTCOME, run_task(task)))


def main() -> None:
    """Serve the parent, and then exit without Python's clean-up.

    That clean-up would wait for the thread that reads standard input.
    """
    try:
        serve()
    except Exception:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)
