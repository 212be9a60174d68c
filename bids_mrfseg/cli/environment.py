"""Variables that the libraries read as they are imported."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# The libraries keep to one thread, so that results repeat. Our own kernels use the rest.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


@contextmanager
def prepared() -> Iterator[None]:
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"), NIPYPE_NO_ET="1")
    with ExitStack() as stack:
        if cache := kernel_cache(stack):
            os.environ["NUMBA_CACHE_DIR"] = str(cache)
        yield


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
    if given:
        _copy_missing(Path(given), cache)
    return cache


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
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


def _copy_missing(source: Path, cache: Path) -> None:
    """Copy each package's kernels as a whole, since an index is true only of its own files."""
    for package in source.glob("*/"):
        if not (cache / package.name).exists():
            with suppress(OSError), tempfile.TemporaryDirectory(dir=cache) as aside:
                copy = Path(aside, package.name)
                copy.mkdir()
                for file in package.glob("*.nb[ic]"):
                    shutil.copyfile(file, copy / file.name)
                copy.rename(cache / package.name)
