import errno

import pytest

from bids_mrfseg.errors import CannotCreateError, InputOutputError
from bids_mrfseg.files.atomic import final_name, replacing


@pytest.mark.parametrize(
    ("fault", "seen"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), InputOutputError),
        (OSError(errno.EROFS, "Read-only file system"), CannotCreateError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(fault, seen, tmp_path):
    path = tmp_path / "sub-01_dseg.nii.gz"
    path.write_text("old")
    with pytest.raises(seen), replacing(path) as temporary:
        temporary.write_text("half")
        assert temporary.name.startswith(".")
        assert final_name(temporary.name) == path.name
        raise fault
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(path.name, "old")]


def test_a_link_is_replaced_and_not_written_through(tmp_path):
    (tmp_path / "input").write_text("precious")
    (tmp_path / "output").symlink_to("input")
    with replacing(tmp_path / "output") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "input").read_text() == "precious"
    assert (tmp_path / "output").read_text() == "new"
