"""The time and the peak memory of a command with all its processes, on Linux."""

import os
import re
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_LOOK_EVERY_SECONDS = 0.2


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_gb: float  # proportional set sizes, so that a page shared after a fork counts once


def cost_of(
    command: Sequence[str | Path], cores: int = 2, environment: Mapping[str, str] | None = None
) -> Cost:
    allowed = ",".join(str(core) for core in sorted(os.sched_getaffinity(0))[:cores])
    began, cpu_before, peak = time.perf_counter(), _children_seconds(), 0
    with subprocess.Popen(
        ["taskset", "--cpu-list", allowed, *command],
        env={**os.environ, **(environment or {})},
        stdout=subprocess.DEVNULL,
    ) as process:
        while process.returncode is None:
            peak = max(peak, sum(_kilobytes(pid) for pid in _family(process.pid)))
            with suppress(subprocess.TimeoutExpired):
                process.wait(_LOOK_EVERY_SECONDS)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Cost(time.perf_counter() - began, _children_seconds() - cpu_before, peak * 1024 / 1e9)


def _children_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _family(pid: int) -> Iterator[int]:
    yield pid
    with suppress(OSError):
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in listing.read_text().split():
                yield from _family(int(child))


def _kilobytes(pid: int) -> int:
    with suppress(OSError):
        if found := re.search(r"^Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.M):
            return int(found[1])
    return 0
