"""Files that appear whole or not at all."""

import errno
import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bids_mrfseg.errors import CannotCreateError, InputOutputError, MrfsegError

# A dot hides the file from BIDS tools. The name comes last, since writers go by its extension.
_PARTIAL = ".partial-"
_NOT_ALLOWED = {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.EISDIR}


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it to `path` if the block succeeds."""
    path = Path(path)
    temporary = path.with_name(f"{_PARTIAL}{secrets.token_hex(4)}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        # A network file system may report a full disk only now.
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except MrfsegError:
        raise
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def detach(path: Path) -> None:
    """Give a link, soft or hard, a copy of its own, so that an append does not go through it."""
    if path.is_symlink() or (path.exists() and path.stat().st_nlink > 1):
        content = path.read_bytes() if path.exists() else b""
        with replacing(path) as temporary:
            temporary.write_bytes(content)


def final_name(name: str) -> str:
    """The name that a temporary file of `replacing` stands for. Other names are unchanged."""
    return name.split("-", 2)[-1] if name.startswith(_PARTIAL) else name


def remove(paths: Sequence[Path]) -> None:
    """Those files, in their order, and what a killed run left of them."""
    names, doomed = {path.name for path in paths}, list(paths)
    for folder in {path.parent for path in paths}:
        with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
            hidden = (entry for entry in entries if entry.name.startswith("."))
            doomed += [Path(entry) for entry in hidden if final_name(entry.name) in names]
    for path in doomed:
        try:
            with suppress(FileNotFoundError, NotADirectoryError):
                path.unlink()
        except OSError as error:
            raise write_error(path, error) from error


def write_error(path: Path | str, error: OSError) -> MrfsegError:
    """Explain why `path` could not be written."""
    problem = f"{path} cannot be written: {error.strerror or error}."
    if error.errno in _NOT_ALLOWED:
        return CannotCreateError(f"{problem} Choose a folder that you can write to.")
    return InputOutputError(f"{problem} Check the disk's free space and quota, and run again.")
