"""A pool of local processes that knows which task each was on when it died.

Each worker is a new interpreter on every system. A forked one would share its parent's network
connections and databases, and one from `multiprocessing` would run the user's script again. The
pools of the standard library and of loky also give up all their work when one worker dies.
"""

import contextlib
import logging
import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections import deque
from dataclasses import dataclass
from multiprocessing.spawn import get_executable
from typing import Any, Protocol

from dsmbuild.errors import DsmbuildError
from dsmbuild.tiling.worker import LOG, READY, Setup, Task, receive, send

#: The work is spread over processes, so threads in the numerical libraries only get in the way.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"), "1"
)
#: Waiting is interrupted every so many seconds, since Windows delivers Ctrl-C only then.
POLL_INTERVAL = 0.2


@dataclass(frozen=True)
class Death:
    """The outcome of a task whose worker died."""

    cause: str


class Pool(Protocol):
    size: int

    def start(self, count: int) -> None: ...

    def submit(self, ticket: object, task: Task) -> None: ...

    def collect(self) -> tuple[Any, Any]:
        """Wait for a task to end. Returns its ticket, and its result, its exception or a `Death`."""

    def close(self) -> None:
        """Stop at once, and drop what is under way."""


def all_cores() -> int:
    """Those that this process may use, also within a container's quota."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    with (
        contextlib.suppress(OSError, ValueError),
        open("/sys/fs/cgroup/cpu.max", encoding="ascii") as file,
    ):
        quota, period = map(int, file.read().split())
        return min(cores, math.ceil(quota / period))
    return cores


class _Worker:
    """One process. Its messages go to the `inbox`, and None follows the last."""

    def __init__(
        self, inbox: "queue.SimpleQueue[tuple[_Worker, bytes | None]]", setup: Setup
    ) -> None:
        self.is_ready = False
        command = [
            os.fsdecode(get_executable()),
            "-P",
            "-c",
            "from dsmbuild.tiling.worker import main; main()",
        ]
        paths = os.pathsep.join(os.path.abspath(path) for path in sys.path if isinstance(path, str))
        try:
            # In a group of its own it gets no Ctrl-C, which is for the parent to answer.
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=ONE_THREAD | dict(os.environ) | {"PYTHONPATH": paths},
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError as error:
            raise DsmbuildError(
                f"a worker process could not be started ({error}); try fewer --jobs"
            ) from error
        self._listener = threading.Thread(target=self._listen, args=(inbox,), daemon=True)
        self._listener.start()
        self.send(setup)

    def send(self, message: object) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError):  # It is dead, as the end of its messages will show.
            send(self._process.stdin, message)

    def stop(self) -> str:
        """End the process, and return how it ended."""
        assert self._process.stdin and self._process.stdout
        self._process.kill()
        code = self._process.wait()
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._listener.join()
        self._process.stdout.close()
        return f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"

    def _listen(self, inbox: "queue.SimpleQueue[tuple[_Worker, bytes | None]]") -> None:
        assert self._process.stdout
        for message in receive(self._process.stdout):
            inbox.put((self, message))
        inbox.put((self, None))


class Processes:
    """Workers start when there is work for them, and a dead one is replaced."""

    def __init__(self, size: int, preload: str) -> None:
        self.size = size
        self._setup = Setup(
            logging.getLogger("dsmbuild").getEffectiveLevel(), _gdal_options(), preload
        )
        self._inbox: queue.SimpleQueue[tuple[_Worker, bytes | None]] = queue.SimpleQueue()
        self._idle: list[_Worker] = []
        self._busy: dict[_Worker, object] = {}  # with their tickets
        self._waiting: deque[tuple[object, Task]] = deque()

    def start(self, count: int) -> None:
        """Start some workers ahead of their work, so that they load their libraries meanwhile."""
        while len(self._idle) + len(self._busy) < min(count, self.size):
            self._idle.append(_Worker(self._inbox, self._setup))

    def submit(self, ticket: object, task: Task) -> None:
        self._waiting.append((ticket, task))
        self._hand_out()

    def collect(self) -> tuple[Any, Any]:
        worker, outcome = self._next_outcome()
        ticket = self._busy.pop(worker)
        if not isinstance(outcome, Death):
            self._idle.append(worker)
        self._hand_out()
        return ticket, outcome

    def close(self) -> None:
        for worker in [*self._idle, *self._busy]:
            worker.stop()
        self._idle.clear()
        self._busy.clear()

    def _hand_out(self) -> None:
        while self._waiting and len(self._busy) < self.size:
            worker = self._idle.pop() if self._idle else _Worker(self._inbox, self._setup)
            self._busy[worker], task = self._waiting.popleft()
            worker.send(task)

    def _next_outcome(self) -> tuple[_Worker, Any]:
        """Pass on the workers' log records until a task ends."""
        while True:
            try:
                worker, message = self._inbox.get(timeout=POLL_INTERVAL)
            except queue.Empty:
                continue
            if message is None:
                cause = worker.stop()
                if not worker.is_ready:
                    raise DsmbuildError(
                        f"a worker died as it started ({cause}); check the installation and the memory"
                    )
                if worker in self._busy:
                    return worker, Death(cause)
                self._idle.remove(worker)
                continue
            kind, value = pickle.loads(message)
            if kind == READY:
                worker.is_ready = True
            elif kind == LOG:
                logging.getLogger(value.name).handle(value)
            else:
                return worker, value


def _gdal_options() -> dict[str, Any]:
    """Return the options of a `rasterio.Env` that the caller is in, such as credentials."""
    from rasterio.env import getenv, hasenv

    return dict(getenv()) if hasenv() else {}
