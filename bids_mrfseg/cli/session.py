"""What surrounds every command: the environment, logging, signals and the exit code."""

import argparse
import io
import logging
import os
import shlex
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from types import FrameType
from typing import NoReturn

from bids_mrfseg.errors import MrfsegError


class _Stopped(KeyboardInterrupt):
    """A signal to stop, which no `except Exception` swallows."""


class _Terminal(logging.Handler):
    """Looks up sys.stderr for each line, because the progress display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        label = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError):  # the terminal is gone, and the work can go on without it
            print(label + record.getMessage(), file=sys.stderr, flush=True)


def run_command(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> int:
    """Parse the arguments, call their `run`, and turn any failure into a message and a code."""
    words = [str(word) for word in (sys.argv[1:] if argv is None else argv)]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an accented path, in an ASCII locale
    try:
        arguments = parser.parse_args(words)
        arguments.command = shlex.join([parser.prog, *words])
        from bids_mrfseg.cli.environment import limit_library_threads

        limit_library_threads()
        with _logging(arguments.verbose), _stopping_on_signals():
            return int(arguments.run(arguments))
    except MrfsegError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt as stop:
        print("Stopped. The same command will complete the work.", file=sys.stderr)
        return 128 + (stop.args[0] if isinstance(stop, _Stopped) else signal.SIGINT)
    except BrokenPipeError:
        # Python would complain again when it flushes the stream at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        print(f"error: {error}. Check the path, its permissions and the disk.", file=sys.stderr)
        return 74


@contextmanager
def _logging(verbosity: int) -> Iterator[None]:
    package = logging.getLogger("bids_mrfseg")
    handler, level = _Terminal(), package.level
    package.addHandler(handler)
    package.setLevel(logging.DEBUG if verbosity else logging.INFO)
    logging.getLogger("bids_mrfseg.workers").setLevel(
        logging.DEBUG if verbosity else logging.WARNING
    )
    try:
        yield
    finally:
        package.removeHandler(handler)
        package.setLevel(level)


@contextmanager
def _stopping_on_signals() -> Iterator[None]:
    def stop(number: int, frame: FrameType | None) -> NoReturn:
        raise _Stopped(number)

    # What `nohup` has set to be ignored stays ignored.
    numbers = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
