"""Sharing work among the threads that a scan may use. No result depends on how many they are."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from threading import Condition, Thread
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

_VALUES_IN_A_PIECE = 1 << 16

_thread_count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def set_thread_count(count: int) -> None:
    global _thread_count
    _thread_count = count


def thread_count() -> int:
    return _thread_count or 1


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over the items, in this thread and in any that is idle. Calls may be nested.

    Results keep the items' order. An error is raised only once no item is being worked on.
    """
    items = list(items)
    if thread_count() == 1 or len(items) < 2:
        return [function(item) for item in items]
    return _team(os.getpid(), thread_count()).map(function, items)


def together(*functions: Callable[[], Any]) -> list[Any]:
    """The results of calls that do not need each other."""
    return in_parallel(lambda function: function(), functions)


def over_ranges(function: Callable[[int, int], Result], size: int, pieces: int = 8) -> list[Result]:
    """Call `function(start, stop)` on pieces of `range(size)`.

    The pieces do not depend on the number of threads, so neither does a sum of the results.
    """
    step = max(-(-size // pieces), 1)
    return in_parallel(lambda start: function(start, min(start + step, size)), range(0, size, step))


def in_pieces(
    function: Callable[..., np.ndarray], *arrays: np.ndarray, axis: int = 0
) -> np.ndarray:
    """`function(*arrays)`, for one that treats each place along an axis alone.

    What it makes on the way then stays in the processor's cache. `axis` is the first or, as -1, the
    last, of each array and of the result.
    """
    size = arrays[0].shape[axis]
    step = max(_VALUES_IN_A_PIECE * size // max(arrays[0].size, 1), 1)

    def piece(start: int) -> tuple[Any, ...]:
        part = slice(start, start + step)
        return (..., part) if axis else (part,)

    first = function(*(array[piece(0)] for array in arrays))
    shape = list(first.shape)
    shape[axis] = size
    result = np.empty(shape, first.dtype)
    result[piece(0)] = first

    def fill(start: int) -> None:
        result[piece(start)] = function(*(array[piece(start)] for array in arrays))

    in_parallel(fill, range(step, size, step))
    return result


@dataclass(eq=False)
class _Batch:
    function: Callable[[Any], Any]
    items: list[Any]
    taken: int = 0
    results: dict[int, Any] = field(default_factory=dict)
    errors: dict[int, BaseException] = field(default_factory=dict)

    @property
    def is_open(self) -> bool:
        return self.taken < len(self.items) and not self.errors

    @property
    def is_done(self) -> bool:
        return not self.is_open and len(self.results) + len(self.errors) == self.taken


class _Team:
    """Helpers that take items from any open batch. So does a caller, while it waits for its own."""

    def __init__(self, helpers: int) -> None:
        self._changed = Condition()
        self._batches: list[_Batch] = []
        for _ in range(helpers):
            Thread(target=self._work, daemon=True).start()

    def map(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        batch = _Batch(function, items)
        with self._changed:
            self._batches.append(batch)
            self._changed.notify_all()
        try:
            self._work(batch)
        finally:
            with self._changed:
                self._batches.remove(batch)
        if batch.errors:
            raise batch.errors[min(batch.errors)]
        return [batch.results[index] for index in range(len(items))]

    def _work(self, own: _Batch | None = None) -> None:
        while self._do_one(own):
            pass

    def _do_one(self, own: _Batch | None) -> bool:
        """Wait for an item and do it. False, instead, once the caller's own batch is done."""
        with self._changed:
            while not (batch := self._next(own)):
                if own and own.is_done:
                    return False
                self._changed.wait()
            index, batch.taken = batch.taken, batch.taken + 1
        try:
            outcome, store = batch.function(batch.items[index]), batch.results
        except BaseException as error:
            outcome, store = error, batch.errors
        with self._changed:
            store[index] = outcome
            if batch.is_done:
                self._changed.notify_all()
        return True

    def _next(self, own: _Batch | None) -> _Batch | None:
        if own and own.is_done:
            return None
        # A caller takes nothing from an earlier batch: that may be long, and hold up its own.
        later = self._batches[self._batches.index(own) :] if own else self._batches
        return next((batch for batch in later if batch.is_open), None)


@cache
def _team(process: int, threads: int) -> _Team:
    # Keyed by process, because a forked child inherits a team but not its threads.
    return _Team(threads - 1)
