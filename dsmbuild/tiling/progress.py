"""Report the progress of a job."""

from collections.abc import Callable

#: A callback that takes the share of the job that is done, from 0 to 1.
Progress = Callable[[float], object]
#: A callback that takes the number of steps done since it was last called.
Advance = Callable[[int], object]


def ignore_progress(_amount: float) -> None:
    """Stand in for a progress callback where nobody wants one."""


def progress_counter(total: int, progress: Progress | None) -> Advance:
    """Return a function that adds up steps, and reports their share of `total` to `progress`."""
    done = 0

    def advance(steps: int) -> None:
        nonlocal done
        done += steps
        if progress:
            progress(done / max(total, 1))

    return advance
