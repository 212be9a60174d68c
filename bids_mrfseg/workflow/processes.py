"""Child processes that never outlive their parent."""

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any

from bids_mrfseg.errors import MrfsegError

# A forked child starts with the parent's imports done. Forking is not safe on macOS.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
_PR_SET_PDEATHSIG = 1
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Child:
    """Runs `function(send, *arguments)`. What it sends comes out of `messages`."""

    def __init__(self, function: Callable[..., None], *arguments: Any) -> None:
        self.messages, sender = _CONTEXT.Pipe(duplex=False)
        self._process = _CONTEXT.Process(
            target=_serve, args=(os.getpid(), sender, function, arguments)
        )
        # Until the child has its own handlers, it would answer a signal as if it were the parent.
        with signals_held():
            self._process.start()
        sender.close()

    def stop(self, grace: float = 0.0) -> int:
        """End the child, if it does not end by itself in time, and give its exit code."""
        self._process.join(grace)
        self._process.kill()
        self._process.join()
        self.messages.close()
        return int(self._process.exitcode)


@cache
def preload() -> None:
    """Do once, before any fork, the imports that each scan's process would repeat."""
    gc.disable()  # imports make little garbage, and looking for it takes a fifth of their time
    try:
        import_module("bids_mrfseg.workflow.worker")
        # numba puts off half of its imports until the first kernel is loaded.
        import_module("numba.core.registry").cpu_target.target_context.refresh()
    finally:
        gc.freeze()  # or the children's collections would copy every shared page
        gc.enable()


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


def _serve(parent: int, sender: Connection, function: Callable[..., None], arguments: Any) -> None:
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
            sender.send(message)

    function(send, *arguments)


def _follow(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
