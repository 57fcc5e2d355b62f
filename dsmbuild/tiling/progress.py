"""How a job says how far it is."""

from collections.abc import Callable

Progress = Callable[[float], object]  # is told the share that is done, from 0 to 1
Advance = Callable[[int], object]  # is told the steps done since its last call


def progress_counter(total: int, progress: Progress | None) -> Advance:
    done = 0

    def advance(steps: int) -> None:
        nonlocal done
        done += steps
        if progress:
            progress(done / max(total, 1))

    return advance
