"""Child processes that never outlive their parent."""

import ctypes
import gc
import multiprocessing
import os
import platform
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

from bids_mrfseg.errors import MrfsegError

# A forked child starts with the parent's imports done. Forking is not safe on macOS.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
_PR_SET_PDEATHSIG = 1
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_MALLOC_OPTIONS = {_M_TRIM_THRESHOLD: 2**31 - 1, _M_MMAP_MAX: 0, _M_ARENA_MAX: 1}
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Child:
    """Runs `function(send, *arguments)`. What it sends comes out of `messages`."""

    def __init__(self, function: Callable[..., None], *arguments: Any) -> None:
        self.messages, theirs = _CONTEXT.Pipe()
        self._process = _CONTEXT.Process(
            target=_serve, args=(os.getpid(), theirs, function, arguments)
        )
        # Until the child has its own handlers, it would answer a signal as if it were the parent.
        with signals_held():
            self._process.start()
        theirs.close()

    def run_again(self, *arguments: Any) -> None:
        """Call the function with these, once it has returned. `messages` ends if the child has."""
        with suppress(OSError):
            self.messages.send(arguments)

    def stop(self, grace: float = 0.0) -> int:
        """End the child, if it does not end by itself in time, and give its exit code."""
        self._process.join(grace)
        self._process.kill()
        self._process.join()
        self.messages.close()
        return int(self._process.exitcode)


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks. New ones from the system cost more than most work on them."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


@contextmanager
def signals_held() -> Iterator[None]:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def aside(function: Callable[..., Any], *arguments: Any) -> Iterator[Callable[[], Any]]:
    """Start a call in another process, and yield a function that waits for its result."""
    child = Child(_answer, function, *arguments)

    def result() -> Any:
        try:
            answer = child.messages.recv()
        except EOFError:
            raise MrfsegError("A child process ended early. Is there too little memory?") from None
        if isinstance(answer, MrfsegError):
            raise answer
        return answer

    try:
        yield result
    finally:
        child.stop()


def _answer(send: Callable[[Any], None], function: Callable[..., Any], *arguments: Any) -> None:
    gc.disable()  # a short life, spent mostly on imports
    try:
        send(function(*arguments))
    except MrfsegError as error:
        send(error)


def _serve(parent: int, pipe: Connection, function: Callable[..., None], arguments: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches us all, and the parent clears up
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    if sys.platform != "linux" or ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL):
        threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    if os.getppid() != parent:
        return
    one_at_a_time = threading.Lock()

    def send(message: Any) -> None:
        with one_at_a_time:
            pipe.send(message)

    while True:
        function(send, *arguments)
        try:
            arguments = pipe.recv()
        except EOFError:
            return


def _follow(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
