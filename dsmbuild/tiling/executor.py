"""Run batches on a pool, yield their results in order, and survive the death of a worker.

A batch that kills its worker is run again, one item at a time. An item that kills its worker
again is tried once more with the pool to itself, since another item may have taken all the memory.
If that fails too, the item is given up and the run goes on.
"""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple, Self

from dsmbuild.errors import DsmbuildError, ParameterError
from dsmbuild.tiling.batch import Batch
from dsmbuild.tiling.cluster import Cluster
from dsmbuild.tiling.compiling import compile_missing
from dsmbuild.tiling.pool import Pool, WorkerDeath
from dsmbuild.tiling.processes import ProcessPool, all_cores

#: This many batches per worker may be under way or wait for their turn to be yielded, so that one
#: slow batch does not leave the other workers idle.
MAX_PENDING_BATCHES_PER_WORKER = 8
#: If more items in a row than this kill their workers, the items are not the cause.
MAX_CONSECUTIVE_LOST_ITEMS = 10

log = logging.getLogger(__name__)


class Executor(NamedTuple):
    """Where batches run: in this process, in local worker processes, or on a cluster.

    Attributes
    ----------
    jobs : int
        The number of local processes.
    scheduler : str or None
        The address of a Dask scheduler, whose workers then take the place of the local ones.
    isolate : bool
        Whether even a single job runs in a worker, and not in this process.
    """

    jobs: int
    scheduler: str | None
    isolate: bool

    @classmethod
    def of(cls, jobs: int | None, scheduler: str | None, isolate: bool) -> Self:
        """Check a user's options and return their executor. `jobs` is None for all cores."""
        if jobs is not None and jobs < 1:
            raise ParameterError(f"jobs must be 1 or more, not {jobs}")
        return cls(jobs or all_cores(), scheduler, isolate)

    def results(
        self,
        batches: Callable[[int], Iterable[Batch]],
        *,
        fewest: int = 1,
        preload: str = "dsmbuild.io.heights.reader",
        kernels: Sequence[str] = (),
    ) -> Generator[Any, None, None]:
        """Run some batches, and yield the result of each item in order.

        Parameters
        ----------
        batches : callable
            A function that takes the number of workers and returns the batches.
        fewest : int
            A lower bound on the number of batches. Up to that many workers start straight away.
        preload : str
            A module that each local worker imports as it starts, while this process prepares the
            batches.
        kernels : sequence of str
            The modules whose kernels the batches call. Local workers share out the compiling of
            those first, or each would compile them all.
        """
        if not (self.scheduler or self.jobs > 1 or self.isolate):
            compile_missing(kernels, _results_in_this_process)
            yield from _results_in_this_process(batches(1))
            return
        pool: Pool = Cluster(self.scheduler) if self.scheduler else ProcessPool(self.jobs, preload)
        with closing(pool):
            pool.start(fewest)
            # Preparing the first batch may take long, so it is done while the workers start.
            later = iter(batches(pool.size))
            first = list(islice(later, 1))
            if not self.scheduler:
                compile_missing(kernels, partial(_results_in_order, pool=pool))
            yield from _results_in_order(chain(first, later), pool)

    def compile(self, kernels: Sequence[str]) -> None:
        """Compile the kernels of some modules, and start workers only if any are missing."""
        from dsmbuild.kernel_cache import uncompiled_modules  # numba is slow to import.

        if missing := uncompiled_modules(kernels):
            list(self.results(lambda _: [], fewest=len(missing), kernels=missing))


def _results_in_this_process(batches: Iterable[Batch]) -> Iterator[Any]:
    for batch in batches:
        yield from batch()


@dataclass(eq=False)
class _Submission:
    """A batch that was sent to the pool. Its outcome is None until it has ended."""

    batch: Batch
    outcome: Any = None


class _PendingBatches:
    """The batches that were sent to a pool and are not yet yielded, in the order of their items."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._submissions: list[_Submission] = []

    def __len__(self) -> int:
        return len(self._submissions)

    def top_up(self, batches: Iterator[Batch]) -> None:
        """Submit as many further batches as may be pending."""
        room = MAX_PENDING_BATCHES_PER_WORKER * self._pool.size - len(self)
        for batch in islice(batches, max(room, 0)):
            self._submissions.append(self._submit(batch))

    def pop_first(self) -> _Submission:
        """Wait for the first batch to end, and remove and return it.

        If its outcome is a `WorkerDeath`, it is a single item that has used up all its attempts.
        """
        while self._submissions[0].outcome is None:
            self._collect_one()
        if isinstance(self._submissions[0].outcome, WorkerDeath):
            self._retry_first_alone()
        return self._submissions.pop(0)

    def _retry_first_alone(self) -> None:
        """Let all other batches end, and run the first again with the pool to itself."""
        while any(submission.outcome is None for submission in self._submissions):
            self._collect_one()
        self._submissions[0] = self._submit(self._submissions[0].batch)
        self._collect_one()

    def _collect_one(self) -> None:
        """Record the outcome of the next batch to end, and split it up if it killed its worker."""
        submission, outcome = self._pool.collect()
        submission.outcome = outcome
        batch = submission.batch
        if isinstance(outcome, WorkerDeath) and len(batch) > 1:
            log.warning(
                "a worker died (%s): building its %d footprints again", outcome.cause, len(batch)
            )
            index = self._submissions.index(submission)
            singles = [self._submit(single) for single in batch.singles()]
            self._submissions[index : index + 1] = singles

    def _submit(self, batch: Batch) -> _Submission:
        submission = _Submission(batch)
        self._pool.submit(submission, batch)
        return submission


def _results_in_order(batches: Iterable[Batch], pool: Pool) -> Iterator[Any]:
    """Yield the result of each item.

    A batch's error is raised in its turn, so that all results before it are yielded first.
    """
    batches = iter(batches)
    pending = _PendingBatches(pool)
    items_ended = 0
    lost_in_a_row = 0
    while True:
        pending.top_up(batches)
        if not pending:
            return
        first = pending.pop_first()
        items_ended += len(first.batch)

        if isinstance(first.outcome, WorkerDeath):
            lost_in_a_row += 1
            # A small run never reaches the limit, but it should not lose all its items either.
            are_all_lost = not pending and items_ended > 1 and lost_in_a_row >= items_ended
            if lost_in_a_row > MAX_CONSECUTIVE_LOST_ITEMS or are_all_lost:
                raise DsmbuildError(
                    f"every worker dies ({first.outcome.cause}); "
                    "check the memory, or try fewer --jobs"
                )
            yield from _give_up(first.batch, first.outcome)
        elif isinstance(first.outcome, Exception):
            raise first.outcome
        else:
            lost_in_a_row = 0
            yield from first.outcome


def _give_up(batch: Batch, death: WorkerDeath) -> list[Any]:
    """Return the stand-in results of a batch that keeps killing its worker, and tell the user."""
    reason = f"it killed its worker each time ({death.cause})"
    results = batch.given_up(reason)
    log.warning("%s is skipped: %s", batch.name, reason)
    return results
