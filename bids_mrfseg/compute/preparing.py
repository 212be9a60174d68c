"""Work that is the same for every scan, such as on the atlas, done once and ahead of its use."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

Result = TypeVar("Result")

_PREPARATIONS: list[Callable[[], Any]] = []


def prepared(function: Callable[[], Result]) -> Callable[[], Result]:
    """Cache a function's result, and have `prepare` call it."""
    _PREPARATIONS.append(cached := cache(function))
    return cached


def prepare() -> None:
    """For a thread that would be idle. The order of imports is about that of need."""
    for function in _PREPARATIONS:
        with suppress(Exception):  # the stage that needs it will meet the same, and say so
            function()
