"""Let a few buildings take each step of the method together.

One building's steps run through more code than a processor's cache holds. Taken abreast, each step
finds its code still there. A function that can wait between its steps is a generator of `Steps`.
"""

from collections.abc import Generator, Iterable
from typing import TypeAlias, TypeVar

ABREAST = 64  # buildings,
MOST_AREA = 20_000.0  # m²: or fewer if they are large, since all their arrays are in memory at once

Result = TypeVar("Result")
Steps: TypeAlias = Generator[None, None, Result]


def abreast(tasks: Iterable[Steps[Result]], areas: Iterable[float]) -> list[Result]:
    """The result of each task. `areas` are those of the boxes around their footprints."""
    results: list[Result] = []
    group: list[Steps[Result]] = []
    total = 0.0
    for task, area in zip(tasks, areas):
        if len(group) == ABREAST or total + area > MOST_AREA:
            results, group, total = results + _finish(group), [], 0.0
        group, total = [*group, task], total + area
    return results + _finish(group)


def alone(task: Steps[Result]) -> Result:
    return _finish([task])[0]


def _finish(group: list[Steps[Result]]) -> list[Result]:
    under_way, results = dict(enumerate(group)), {}
    while under_way:
        for k, task in list(under_way.items()):
            try:
                next(task)
            except StopIteration as end:
                results[k] = end.value
                del under_way[k]
    return [results[k] for k in range(len(group))]
