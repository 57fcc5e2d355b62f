"""The unit of work that an executor hands to a worker."""

from collections.abc import Sequence
from typing import Any, Protocol, Self

from dsmbuild.errors import DsmbuildError


class Batch(Protocol):
    """Some items that one worker processes together. A batch must be picklable."""

    @property
    def name(self) -> str:
        """What a message calls the batch, if it has a single item."""

    def __len__(self) -> int:
        """Return the number of items."""

    def __call__(self) -> list[Any]:
        """Do the work, and return a result for each item."""

    def singles(self) -> Sequence["Batch"]:
        """Split the batch into batches of one item each."""

    def given_up(self, reason: str) -> list[Any]:
        """Return the results that stand in for items that cannot be done, or raise an error."""


class IndivisibleBatch:
    """The base class of a batch of one item, which the run cannot do without."""

    name: Any

    def __len__(self) -> int:
        return 1

    def singles(self) -> list[Self]:
        """Return the batch itself."""
        return [self]

    def given_up(self, reason: str) -> list[Any]:
        """End the run with an error."""
        raise DsmbuildError(
            f"{self.name} cannot be done, since {reason}; check the memory, or try fewer --jobs"
        )
