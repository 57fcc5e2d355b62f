"""A pool of local processes that knows which task each one was running when it died.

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
from multiprocessing.spawn import get_executable
from typing import Any

from dsmbuild.errors import DsmbuildError
from dsmbuild.tiling.pool import Task, WorkerDeath
from dsmbuild.tiling.worker import ReplyKind, WorkerSetup, receive, send

#: The work is spread over processes, so threads in the numerical libraries only get in the way.
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "OPENCV_FOR_THREADS_NUM": "1"}
#: Waiting is interrupted every so many seconds, since Windows delivers Ctrl-C only then.
WORKER_POLL_INTERVAL = 0.2

#: The replies of all workers arrive in one queue, each with its sender. None follows the last.
_Inbox = queue.SimpleQueue[tuple["_WorkerProcess", bytes | None]]


def all_cores() -> int:
    """Return the number of cores that this process may use, also within a container's quota."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    # Without a quota, the file is missing or has the word "max" in place of a number.
    with (
        contextlib.suppress(OSError, ValueError),
        open("/sys/fs/cgroup/cpu.max", encoding="ascii") as file,
    ):
        quota, period = map(int, file.read().split())
        return min(cores, math.ceil(quota / period))
    return cores


class _WorkerProcess:
    """One worker, and a thread that forwards its replies to the pool's inbox."""

    def __init__(self, inbox: _Inbox, setup: WorkerSetup) -> None:
        self.is_ready = False
        self._process = _start_interpreter()
        self._listener = threading.Thread(target=self._forward_replies, args=(inbox,), daemon=True)
        self._listener.start()
        self.send(setup)

    def send(self, message: object) -> None:
        """Send the worker its setup or a task."""
        assert self._process.stdin
        # If the worker is dead, the end of its replies will show that.
        with contextlib.suppress(OSError):
            send(self._process.stdin, message)

    def stop(self) -> str:
        """End the process, and return in words how it ended."""
        assert self._process.stdin
        assert self._process.stdout
        self._process.kill()
        code = self._process.wait()
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._listener.join()
        self._process.stdout.close()
        if code < 0:
            return f"signal {-code}, {signal.strsignal(-code)}"
        return f"exit status {code}"

    def _forward_replies(self, inbox: _Inbox) -> None:
        assert self._process.stdout
        for reply in receive(self._process.stdout):
            inbox.put((self, reply))
        inbox.put((self, None))


def _start_interpreter() -> subprocess.Popen[bytes]:
    """Start a Python that runs the worker's program, and finds the same modules as this one."""
    program = "from dsmbuild.tiling.worker import main; main()"
    paths = os.pathsep.join(os.path.abspath(path) for path in sys.path if isinstance(path, str))
    try:
        return subprocess.Popen(
            [os.fsdecode(get_executable()), "-P", "-c", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=ONE_THREAD | dict(os.environ) | {"PYTHONPATH": paths},
            # In a process group of its own it gets no Ctrl-C, which is for the parent to answer.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise DsmbuildError(
            f"a worker process could not be started ({error}); try fewer --jobs"
        ) from error


class ProcessPool:
    """A `Pool` of up to `size` local workers, each of which first imports the module `preload`.

    A worker starts when there is a task for it, so a dead one is replaced as a matter of course.
    """

    def __init__(self, size: int, preload: str) -> None:
        self.size = size
        self._setup = WorkerSetup(
            log_level=logging.getLogger("dsmbuild").getEffectiveLevel(),
            gdal_options=_gdal_options(),
            preload=preload,
        )
        self._inbox: _Inbox = queue.SimpleQueue()
        self._idle: list[_WorkerProcess] = []
        # Each busy worker maps to the ticket of its task.
        self._busy: dict[_WorkerProcess, object] = {}
        self._waiting: deque[tuple[object, Task]] = deque()

    def start(self, count: int) -> None:
        """Start some workers ahead of their tasks, so that they load their libraries meanwhile."""
        while len(self._idle) + len(self._busy) < min(count, self.size):
            self._idle.append(_WorkerProcess(self._inbox, self._setup))

    def submit(self, ticket: object, task: Task) -> None:
        """Queue a task, and hand it to a worker if one is free."""
        self._waiting.append((ticket, task))
        self._dispatch()

    def collect(self) -> tuple[Any, Any]:
        """Wait for any task to end, and return its ticket and its outcome."""
        worker, outcome = self._next_outcome()
        ticket = self._busy.pop(worker)
        if not isinstance(outcome, WorkerDeath):
            self._idle.append(worker)
        self._dispatch()
        return ticket, outcome

    def close(self) -> None:
        """Kill all workers."""
        for worker in [*self._idle, *self._busy]:
            worker.stop()
        self._idle.clear()
        self._busy.clear()

    def _dispatch(self) -> None:
        """Hand waiting tasks to idle or new workers, until the pool is full."""
        while self._waiting and len(self._busy) < self.size:
            worker = self._idle.pop() if self._idle else _WorkerProcess(self._inbox, self._setup)
            ticket, task = self._waiting.popleft()
            self._busy[worker] = ticket
            worker.send(task)

    def _next_outcome(self) -> tuple[_WorkerProcess, Any]:
        """Pass on the workers' log records until a task ends, and return its worker and outcome."""
        while True:
            try:
                worker, reply = self._inbox.get(timeout=WORKER_POLL_INTERVAL)
            except queue.Empty:
                continue

            if reply is None:
                cause = worker.stop()
                if not worker.is_ready:
                    raise DsmbuildError(
                        f"a worker died as it started ({cause}); "
                        "check the installation and the memory"
                    )
                if worker in self._busy:
                    return worker, WorkerDeath(cause)
                self._idle.remove(worker)
                continue

            kind, value = pickle.loads(reply)
            if kind == ReplyKind.READY:
                worker.is_ready = True
            elif kind == ReplyKind.LOG:
                logging.getLogger(value.name).handle(value)
            else:
                return worker, value


def _gdal_options() -> dict[str, Any]:
    """Return the options of a `rasterio.Env` that the caller is in, such as credentials."""
    from rasterio.env import getenv, hasenv

    return dict(getenv()) if hasenv() else {}
