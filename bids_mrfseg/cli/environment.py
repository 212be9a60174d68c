"""What the libraries need to find as they are imported: thread limits, and places to write."""

import hashlib
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bids_mrfseg.dataset.derivatives import make_writable
from bids_mrfseg.errors import MrfsegError

# The libraries keep to one thread, so that results repeat. Our own kernels use the rest.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


def limit_library_threads() -> None:
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"), NIPYPE_NO_ET="1")


@contextmanager
def scratch_space(fallback: Path) -> Iterator[None]:
    """See that temporary files and compiled kernels have a place. Enter before importing numba.

    In a read-only container the only place is `fallback`, a folder that the user named.
    """
    with ExitStack() as stack:
        if not any(map(_is_writable, _temporary_folders())):
            make_writable(fallback)
            hidden = tempfile.TemporaryDirectory(prefix=".scratch-", dir=fallback)
            os.environ["TMPDIR"] = tempfile.tempdir = stack.enter_context(hidden)
        if cache := kernel_cache(stack):
            os.environ["NUMBA_CACHE_DIR"] = str(cache)
        yield


@contextmanager
def plotting_offline() -> Iterator[None]:
    """Give matplotlib no screen, and a folder of its own so that it needs no home."""
    with tempfile.TemporaryDirectory(prefix="bids-mrfseg-") as folder:
        os.environ.update(MPLBACKEND="agg", MPLCONFIGDIR=folder)
        yield


def _temporary_folders() -> list[Path]:
    """Those that `tempfile` tries before the current folder, which may be the input."""
    names = [*map(os.environ.get, ("TMPDIR", "TEMP", "TMP")), "/tmp", "/var/tmp"]
    return [Path(name) for name in names if name and Path(name).is_dir()]


def kernel_cache(stack: ExitStack) -> Path | None:
    """A folder for compiled kernels, if numba would find none that it can write.

    numba does not even read a cache that it cannot write, so such a cache is copied.
    """
    if given := os.environ.get("NUMBA_CACHE_DIR"):
        if _is_writable(Path(given)):
            return None
    else:
        home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
        places = (Path(__file__).parents[1] / "__pycache__", Path(home_cache, "numba"))
        if any(place.is_absolute() and _is_writable(place) for place in places):
            return None
    cache = _own_temporary_folder() or Path(stack.enter_context(tempfile.TemporaryDirectory()))
    return _copy_of(Path(given), cache) if given else cache


def _is_writable(folder: Path) -> bool:
    try:
        make_writable(folder)
    except MrfsegError:
        return False
    return True


def _own_temporary_folder() -> Path | None:
    """One that lasts from job to job. It holds code, so no other user may be able to write it."""
    folder = Path(tempfile.gettempdir(), f"bids-mrfseg-cache-{os.getuid()}")
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        is_private = status.st_uid == os.getuid() and not status.st_mode & 0o077
        if stat.S_ISDIR(status.st_mode) and is_private and _is_writable(folder):
            return folder
    return None


def _copy_of(source: Path, cache: Path) -> Path:
    """A copy named by its content, so that an upgraded image never meets the old one's kernels."""
    files = sorted(source.glob("*/*.nb[ic]"))
    with suppress(OSError):
        copy = cache / hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:16]
        if not copy.exists():
            # Made aside and then renamed: of several jobs that start at once, the first wins.
            with suppress(OSError), tempfile.TemporaryDirectory(dir=cache) as aside:
                for file in files:
                    target = Path(aside, "copy", file.relative_to(source))
                    target.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(file, target)
                Path(aside, "copy").rename(copy)
        return copy
    return cache
