"""Split footprints into quadtree tiles, and run a job on each tile in order."""

import multiprocessing
import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

import numpy as np

from dsmbuild.errors import DsmbuildError
from dsmbuild.model import Floats, Ints

MOST_BUILDINGS = 100
WIDEST = 512  # m

Task = TypeVar("Task")
Result = TypeVar("Result")


def quadtree_tiles(centres: Floats, most: int = MOST_BUILDINGS) -> list[Ints]:
    """The indices of `centres` (n, 2) in each tile. Joined up they follow the Z-order curve, whatever `most` is."""
    metres = np.clip(np.nan_to_num(centres) + 2.0**30, 0, 2.0**31 - 1).astype(np.int64)
    keys = np.zeros(len(centres), np.int64)
    for bit in range(31):
        keys |= (metres[:, 0] >> bit & 1) << 2 * bit | (metres[:, 1] >> bit & 1) << 2 * bit + 1
    order = np.argsort(keys, kind="stable")

    def split(members: Ints, level: int) -> list[Ints]:
        if not level or (len(members) <= most and 2**level <= WIDEST):
            return [members]
        quadrants = np.split(members, np.flatnonzero(np.diff(keys[members] >> 2 * (level - 1))) + 1)
        return [tile for quadrant in quadrants for tile in split(quadrant, level - 1)]

    return split(order, 31) if len(order) else []


def all_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_in_order(job: Callable[[Task], Result], tasks: Iterable[Task], jobs: int) -> Iterator[Result]:
    """Like `map`, on `jobs` processes, with only a few tasks under way at a time."""
    if jobs == 1:
        yield from map(job, tasks)
        return
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(jobs, context, initializer=_leave_signals_to_parent)
    waiting: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            waiting.append(pool.submit(job, task))
            if len(waiting) > 4 * jobs:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    except BrokenProcessPool as error:
        raise DsmbuildError("a worker process died, perhaps for lack of memory; try fewer --jobs") from error
    finally:
        pool.shutdown(cancel_futures=True)


def _leave_signals_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
