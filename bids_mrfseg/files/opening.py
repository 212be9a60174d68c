"""Opening an input file, with a reason when that fails."""

from io import BufferedReader
from pathlib import Path

from bids_mrfseg.errors import BadDataError, InputOutputError, NoInputError

# What git-annex and Git LFS leave in place of content that has not been fetched.
_POINTERS = {b"/annex/objects/": "datalad get", b"version https://git-lfs": "git lfs pull"}


def open_input(path: Path) -> BufferedReader:
    """Open a file that exists, is not empty and is not a placeholder for remote content."""
    try:
        if path.is_symlink() and not path.exists():
            raise NoInputError(
                f"{path} is a link to a file that is not there. In a DataLad data set, fetch it "
                "with `datalad get`; in a container, mount the folder that the link points to."
            )
        if not path.exists():
            raise NoInputError(f"{path} does not exist. Check the path.")
        if not path.is_file():
            raise NoInputError(f"{path} is not a file. Give the path of the file itself.")
        with path.open("rb") as file:
            start = file.read(32)
    except NoInputError:
        raise
    except PermissionError as error:
        raise NoInputError(f"{path} may not be read. Check its permissions.") from error
    except OSError as error:
        raise InputOutputError(
            f"{path} cannot be read: {error.strerror}. Check the path and the disk."
        ) from error
    if not start:
        raise BadDataError(f"{path} is empty (0 bytes). Copy or make it again.")
    for pointer, command in _POINTERS.items():
        if start.startswith(pointer):
            raise NoInputError(f"{path} is only a pointer to the data. Fetch it with `{command}`.")
    return path.open("rb")
