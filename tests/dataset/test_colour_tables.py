"""The tables are in each viewer's format, and leave an older output folder valid."""

from bids_mrfseg.dataset.colour_tables import write_colour_tables
from tests.harness import snapshot

NAMES, COLOURS = {70000: "Crus I  left"}, {70000: "#ff3300"}


def test_the_formats(tmp_path):
    write_colour_tables(tmp_path, "desc-A_dseg", NAMES, COLOURS)
    assert {path.name: path.read_text().splitlines() for path in tmp_path.glob("*/*")} == {
        "desc-A_dseg.ctab": ["0 Unknown 0 0 0 0", "70000 Crus_I_left 255 51 0 0"],
        "desc-A_dseg.lut": [
            "0 0.00000 0.00000 0.00000 Unknown",
            "70000 1.00000 0.20000 0.00000 Crus_I_left",
        ],
    }
    assert not (tmp_path / ".bidsignore").exists()


def test_a_table_is_ignored_in_an_older_folder_and_written_again_only_if_it_changes(tmp_path):
    (tmp_path / ".bidsignore").write_text("logs\n")
    write_colour_tables(tmp_path, "dseg", NAMES, COLOURS)
    assert (tmp_path / ".bidsignore").read_text() == "logs\nluts\n"
    before = snapshot(tmp_path)
    write_colour_tables(tmp_path, "dseg", NAMES, COLOURS)
    assert snapshot(tmp_path) == before
    write_colour_tables(tmp_path, "dseg", NAMES, {70000: "#000001"})
    assert (tmp_path / "luts/dseg.ctab").read_text().endswith(" 0 0 1 0\n")
