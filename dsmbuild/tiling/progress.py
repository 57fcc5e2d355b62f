"""Report the progress of a job."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

#: A callback that takes the share of the job that is done, from 0 to 1.
Progress = Callable[[float], object]
#: A callback that takes the number of steps done since it was last called.
Advance = Callable[[int], object]
#: A function that takes the description of a task, and gives the callback that shows its progress.
ProgressDisplay = Callable[[str], AbstractContextManager[Progress]]

_display: ContextVar[ProgressDisplay | None] = ContextVar("progress_display", default=None)


@contextmanager
def showing_side_progress(display: ProgressDisplay) -> Iterator[None]:
    """Show the progress of the side tasks that start within the context."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def side_progress(description: str) -> AbstractContextManager[Progress]:
    """Give the callback for a task that a job may need on its way, such as compiling."""
    display = _display.get()
    return display(description) if display else nullcontext(ignore_progress)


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
