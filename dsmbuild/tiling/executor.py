"""Run batches on a pool, hand back their results in order, and outlive the workers that die.

A batch that kills its worker is done again one building at a time. A building that does so again is
tried once more with the pool to itself, since it may have been another that took all the memory.
"""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, Protocol, Self

from dsmbuild.errors import DsmbuildError, ParameterError
from dsmbuild.tiling.cluster import Cluster
from dsmbuild.tiling.processes import Death, Pool, Processes, all_cores

LOOKAHEAD = 8  # batches per worker that may be under way or wait for their turn, so that a slow one stalls nobody
MOST_LOST = 10  # buildings in a row: if more kill their worker, the fault is not theirs

log = logging.getLogger(__name__)


class Batch(Protocol):
    """Work that gives a result for each of its items."""

    @property
    def name(self) -> str: ...

    def __len__(self) -> int: ...

    def __call__(self) -> list[Any]: ...

    def singles(self) -> Sequence["Batch"]: ...

    def given_up(self, reason: str) -> list[Any]: ...


class IndivisibleBatch:
    """A batch of one item, which the run cannot do without."""

    name: Any

    def __len__(self) -> int:
        return 1

    def singles(self) -> list[Self]:
        return [self]

    def given_up(self, reason: str) -> list[Any]:
        raise DsmbuildError(
            f"{self.name} cannot be done, since {reason}; check the memory, or try fewer --jobs"
        )


class Executor(NamedTuple):
    """Who does the work."""

    jobs: int
    scheduler: str | None
    isolate: bool  # whether even one job runs in a worker, and not in this process

    @classmethod
    def of(cls, jobs: int | None, scheduler: str | None, isolate: bool) -> Self:
        if jobs is not None and jobs < 1:
            raise ParameterError(f"jobs must be 1 or more, not {jobs}")
        return cls(jobs or all_cores(), scheduler, isolate)

    def results(
        self,
        batches: Callable[[int], Iterable[Batch]],
        *,
        fewest: int = 1,
        preload: str = "dsmbuild.io.heights.reader",
    ) -> Generator[Any, None, None]:
        """Of each item in order. `batches` is told the number of workers, and gives at least `fewest` batches.

        Each local worker imports the module `preload` as it starts, while this process prepares the batches.
        """
        if not (self.scheduler or self.jobs > 1 or self.isolate):
            yield from (result for batch in batches(1) for result in batch())
            return
        pool: Pool = Cluster(self.scheduler) if self.scheduler else Processes(self.jobs, preload)
        with closing(pool):
            pool.start(fewest)
            yield from in_order(batches(pool.size), pool)


@dataclass(eq=False)
class _Slot:
    batch: Batch
    outcome: Any = None  # until it ends


def in_order(batches: Iterable[Batch], pool: Pool) -> Iterator[Any]:
    """The result for each footprint. An error is raised in its turn, so that all before it is handed back."""
    batches = iter(batches)
    done = lost = 0
    slots: list[_Slot] = []

    def start(batch: Batch) -> _Slot:
        pool.submit(slot := _Slot(batch), batch)
        return slot

    def collect() -> None:
        slot, outcome = pool.collect()
        slot.outcome = outcome
        if isinstance(outcome, Death) and len(slot.batch) > 1:
            log.warning(
                "a worker died (%s): building its %d footprints again",
                outcome.cause,
                len(slot.batch),
            )
            place = slots.index(slot)
            slots[place : place + 1] = map(start, slot.batch.singles())

    while True:
        slots += map(start, islice(batches, max(LOOKAHEAD * pool.size - len(slots), 0)))
        if not slots:
            return
        while slots[0].outcome is None:
            collect()
        if isinstance(slots[0].outcome, Death):
            while any(slot.outcome is None for slot in slots):
                collect()
            slots[0] = start(slots[0].batch)
            collect()
        slot = slots.pop(0)
        lost = lost + 1 if isinstance(slot.outcome, Death) else 0
        is_only_loss = lost == done + 1 > 1 and not slots
        done += len(slot.batch)
        if lost > MOST_LOST or is_only_loss:
            raise DsmbuildError(
                f"every worker dies ({slot.outcome.cause}); check the memory, or try fewer --jobs"
            )
        if lost:
            reason = f"it killed its worker each time ({slot.outcome.cause})"
            slot.outcome = slot.batch.given_up(reason)
            log.warning("%s is skipped: %s", slot.batch.name, reason)
        if isinstance(slot.outcome, Exception):
            raise slot.outcome
        yield from slot.outcome
