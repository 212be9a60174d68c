"""All that we use of numba and that it does not promise. Each part only saves time at the start.

Where a name is gone, its function here takes numba's public way, which gives the same results.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import numba

_GONE = (ImportError, AttributeError)


def known_options(**options: bool) -> dict[str, Any]:
    """Those of these options of `njit` that this numba has."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


@cache
def _is_known(option: str, value: bool) -> bool:
    with suppress(*_GONE):
        from numba.core.registry import cpu_target

        if hasattr(cpu_target.options, option):
            return True
    options: dict[str, Any] = {option: value}
    try:
        numba.njit("void()", **options)(lambda: None)
    except Exception:  # today a KeyError, which is no promise either
        return False
    return True


def cache_folder(kernel: Any) -> str | None:
    with suppress(*_GONE):
        return kernel.stats.cache_path
    return None


class NotOnDiskError(Exception):
    """A kernel would have had to be compiled."""


@contextmanager
def only_loading(kernel: Any) -> Iterator[None]:
    """Have `kernel.compile` raise `NotOnDiskError` rather than compile, if numba can be made to."""
    with ExitStack() as stack:
        with suppress(*_GONE, ValueError):  # the last is for an event that it does not know
            stack.enter_context(_refusing_to_compile(kernel))
        with suppress(*_GONE):
            stack.enter_context(_compiler_left_alone())
        yield


def _refusing_to_compile(kernel: Any) -> Any:
    """numba has no call that only loads a kernel, but it tells us before it compiles one."""
    from numba.core import event

    class Refusal(event.Listener):
        def on_start(self, happening: event.Event) -> None:
            if happening.data.get("dispatcher") is kernel:
                raise NotOnDiskError

        def on_end(self, happening: event.Event) -> None:
            pass

    return event.install_listener("numba:compile", Refusal())


@contextmanager
def _compiler_left_alone() -> Iterator[None]:
    """Before it reads its cache, numba imports all that it could compile. A kernel needs none."""
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import cpu_target

    context = cpu_target.target_context

    def restore() -> None:
        vars(context).pop("refresh", None)

    with global_compiler_lock:  # another thread may be about to compile
        context.refresh = restore  # only one call is skipped, since a compiler needs the next
        try:
            yield
        finally:
            restore()
