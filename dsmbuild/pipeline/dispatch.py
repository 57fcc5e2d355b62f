"""Run batches on a pool, hand back their results in order, and outlive the workers that die.

A batch that kills its worker is done again one building at a time. A building that does so again is
tried once more with the pool to itself, since it may have been another that took all the memory.
"""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from dsmbuild.errors import DsmbuildError
from dsmbuild.pipeline.batch import Batch
from dsmbuild.pipeline.workers import Death, Pool

LOOKAHEAD = 8  # batches per worker that may be under way or wait for their turn, so that a slow one stalls nobody
MOST_LOST = 10  # buildings in a row: if more kill their worker, the fault is not theirs

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Slot:
    batch: Batch
    outcome: Any = None  # until it ends


def in_order(batches: Iterable[Batch], pool: Pool) -> Iterator[Any]:
    """The result for each footprint. An error is raised in its turn, so that all before it is handed back."""
    batches, lost = iter(batches), 0
    slots: list[_Slot] = []

    def start(batch: Batch) -> _Slot:
        pool.submit(slot := _Slot(batch), batch)
        return slot

    def collect() -> None:
        slot, outcome = pool.collect()
        slot.outcome = outcome
        if isinstance(outcome, Death) and len(slot.batch) > 1:
            log.warning("a worker died (%s): building its %d footprints again", outcome.cause, len(slot.batch))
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
        if lost > MOST_LOST:
            raise DsmbuildError(f"every worker dies ({slot.outcome.cause}); check the memory, or try fewer --jobs")
        if lost:
            reason = f"it killed its worker each time ({slot.outcome.cause})"
            log.warning("%r is skipped: %s", slot.batch.footprints[0].id, reason)
            slot.outcome = slot.batch.given_up(reason)
        if isinstance(slot.outcome, Exception):
            raise slot.outcome
        yield from slot.outcome
