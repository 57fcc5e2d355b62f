"""A pool of local processes that knows which task each was on when it died.

The standard library's pools do not: one gives up all its work when a worker dies, and the other hangs.
"""

import contextlib
import math
import multiprocessing
import os
import signal
import sys
import traceback
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any, Protocol

from dsmbuild.errors import DsmbuildError

Task = Callable[[], Any]


@dataclass(frozen=True)
class Death:
    """The outcome of a task whose worker died."""

    cause: str


class Pool(Protocol):
    size: int

    def submit(self, ticket: object, task: Task) -> None: ...

    def collect(self) -> tuple[Any, Any]:
        """Wait for a task to end. Returns its ticket, and its result, its exception or a `Death`."""

    def close(self) -> None:
        """Stop at once, and drop what is under way."""


def all_cores() -> int:
    """Those that this process may use, also within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/cpu.max") as file:
        quota, period = map(int, file.read().split())
        return min(cores, math.ceil(quota / period))
    return cores


class Processes:
    """Workers start when there is work for them, and a dead one is replaced."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._workers: dict[Connection, Any] = {}
        self._tickets: dict[Connection, object] = {}  # of the busy ones
        self._waiting: deque[tuple[object, Task]] = deque()

    def submit(self, ticket: object, task: Task) -> None:
        self._waiting.append((ticket, task))
        self._hand_out()

    def collect(self) -> tuple[Any, Any]:
        pipe: Any = wait(list(self._tickets))[0]
        try:
            outcome = pipe.recv()
        except (EOFError, OSError):
            outcome = Death(self._stop(pipe))
        ticket = self._tickets.pop(pipe)
        self._hand_out()
        return ticket, outcome

    def close(self) -> None:
        for pipe in list(self._workers):
            self._stop(pipe)

    def _hand_out(self) -> None:
        while self._waiting and len(self._tickets) < self.size:
            pipe = next((pipe for pipe in self._workers if pipe not in self._tickets), None) or self._start()
            self._tickets[pipe], task = self._waiting.popleft()
            with contextlib.suppress(OSError):  # it is dead, as `collect` will find
                pipe.send(task)

    def _start(self) -> Connection:
        forking = sys.platform == "linux"  # a forked worker has the libraries and the kernels loaded already
        context: Any = multiprocessing.get_context("fork" if forking else "spawn")
        try:
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, [ours, *self._workers] * forking), daemon=True)
            process.start()
        except OSError as error:
            raise DsmbuildError(f"a worker process could not be started ({error}); try fewer --jobs") from error
        theirs.close()
        self._workers[ours] = process
        return ours

    def _stop(self, pipe: Connection) -> str:
        process = self._workers.pop(pipe)
        pipe.close()
        process.kill()
        process.join()
        code = process.exitcode
        return f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"


def _serve(pipe: Connection, inherited: list[Connection]) -> None:
    """Run tasks until the parent is gone. It is the parent that answers Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for parents_end in inherited:  # or the parent's death would go unnoticed
        parents_end.close()
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send(attempt(pipe.recv()))


def attempt(task: Task) -> Any:
    """The task's result, or its exception in a form that is sure to survive pickling."""
    try:
        return task()
    except Exception as error:
        plain = type(error)(str(error)) if isinstance(error, DsmbuildError) else RuntimeError(repr(error))
        plain.add_note(f"In the worker: {traceback.format_exc()}")
        return plain
