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
from collections.abc import Iterator
from contextvars import ContextVar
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

_spare_worker: ContextVar["_WorkerProcess | None"] = ContextVar("spare_worker", default=None)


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
        self.inbox = inbox
        self.setup = setup
        self._process = _start_interpreter()
        self._listener = threading.Thread(target=self._forward_replies, daemon=True)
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

    def _forward_replies(self) -> None:
        assert self._process.stdout
        for reply in receive(self._process.stdout):
            self.inbox.put((self, reply))
        self.inbox.put((self, None))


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


@contextlib.contextmanager
def spare_worker(preload: str) -> Iterator[None]:
    """Start a worker that the next pool with the same `preload` will take over.

    It loads its libraries while this process loads its own and opens the inputs.
    """
    worker = _WorkerProcess(queue.SimpleQueue(), _worker_setup(preload))
    token = _spare_worker.set(worker)
    try:
        yield
    finally:
        is_unused = _spare_worker.get() is worker
        _spare_worker.reset(token)
        if is_unused:
            worker.stop()


class ProcessPool:
    """A `Pool` of up to `size` local workers, each of which first imports the module `preload`.

    A worker starts when there is a task for it, so a dead one is replaced as a matter of course. A
    task goes to whichever worker is free first, so a small job does not wait for those that start.
    """

    def __init__(self, size: int, preload: str) -> None:
        self.size = size
        self._setup = _worker_setup(preload)
        self._inbox: _Inbox = queue.SimpleQueue()
        self._starting: list[_WorkerProcess] = []
        self._idle: list[_WorkerProcess] = []
        # Each busy worker maps to the ticket of its task.
        self._busy: dict[_WorkerProcess, object] = {}
        self._waiting: deque[tuple[object, Task]] = deque()
        # These are the tickets and the outcomes of the tasks that are still to be collected.
        self._ended: deque[tuple[object, Any]] = deque()

        spare = _spare_worker.get()
        if spare and spare.setup == self._setup:
            _spare_worker.set(None)
            self._inbox = spare.inbox
            self._starting.append(spare)

    def start(self, count: int) -> None:
        """Start some workers ahead of their tasks, so that they load their libraries meanwhile."""
        while len(self._workers) < min(count, self.size):
            self._starting.append(_WorkerProcess(self._inbox, self._setup))

    def submit(self, ticket: object, task: Task) -> None:
        """Queue a task, and hand it to a worker if one is free."""
        self._waiting.append((ticket, task))
        # The caller may prepare many tasks in a row, and workers become free meanwhile.
        while not self._inbox.empty():
            self._handle_reply(*self._inbox.get())
        self._dispatch()

    def collect(self) -> tuple[Any, Any]:
        """Wait for any task to end, and return its ticket and its outcome."""
        while not self._ended:
            with contextlib.suppress(queue.Empty):
                self._handle_reply(*self._inbox.get(timeout=WORKER_POLL_INTERVAL))
            self._dispatch()
        return self._ended.popleft()

    def close(self) -> None:
        """Kill all workers."""
        for worker in self._workers:
            worker.stop()
        self._starting.clear()
        self._idle.clear()
        self._busy.clear()

    @property
    def _workers(self) -> list[_WorkerProcess]:
        return [*self._starting, *self._idle, *self._busy]

    def _dispatch(self) -> None:
        """Hand waiting tasks to idle workers, and start more workers for those that are left."""
        while self._waiting and self._idle:
            worker = self._idle.pop()
            ticket, task = self._waiting.popleft()
            self._busy[worker] = ticket
            worker.send(task)
        self.start(len(self._busy) + len(self._waiting))

    def _handle_reply(self, worker: _WorkerProcess, reply: bytes | None) -> None:
        """Take note of what a worker says, or of its death if there is no reply."""
        if reply is None:
            self._handle_death(worker)
            return
        kind, value = pickle.loads(reply)
        if kind == ReplyKind.LOG:
            logging.getLogger(value.name).handle(value)
            return
        if kind == ReplyKind.READY:
            self._starting.remove(worker)
        else:
            self._ended.append((self._busy.pop(worker), value))
        self._idle.append(worker)

    def _handle_death(self, worker: _WorkerProcess) -> None:
        cause = worker.stop()
        if worker in self._starting:
            raise DsmbuildError(
                f"a worker died as it started ({cause}); check the installation and the memory"
            )
        if worker in self._busy:
            self._ended.append((self._busy.pop(worker), WorkerDeath(cause)))
        else:
            self._idle.remove(worker)


def _worker_setup(preload: str) -> WorkerSetup:
    log_level = logging.getLogger("dsmbuild").getEffectiveLevel()
    return WorkerSetup(log_level, _gdal_options(), preload)


def _gdal_options() -> dict[str, Any]:
    """Return the options of a `rasterio.Env` that the caller is in, such as credentials."""
    if "rasterio" not in sys.modules:
        return {}
    from rasterio.env import getenv, hasenv

    return dict(getenv()) if hasenv() else {}
