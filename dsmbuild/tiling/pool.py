"""The interface that local processes and a cluster have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

#: A task is a function without arguments that can be pickled.
Task = Callable[[], Any]


@dataclass(frozen=True)
class WorkerDeath:
    """The outcome of a task whose worker died, with the cause in words."""

    cause: str


class Pool(Protocol):
    """Some workers that run tasks, of which `size` can run at the same time."""

    size: int

    def start(self, count: int) -> None:
        """Start up to `count` workers ahead of their tasks."""

    def submit(self, ticket: object, task: Task) -> None:
        """Queue a task. The ticket is any object by which the caller will recognise it."""

    def collect(self) -> tuple[Any, Any]:
        """Wait for any task to end, and return its ticket and its outcome.

        The outcome is the task's result, the exception that it raised, or a `WorkerDeath`.
        """

    def close(self) -> None:
        """Stop at once, and drop the tasks that are under way."""
