"""The labels' colours as freeview and FSLeyes read them. One table serves every scan."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from bids_mrfseg.anatomy.structures.colours import rgb
from bids_mrfseg.dataset.derivatives import COLOUR_TABLES, ignore_in_bids
from bids_mrfseg.errors import BadDataError, NoInputError
from bids_mrfseg.files.text import read_text, write_text


def write_colour_tables(
    output_dir: Path, tail: str, names: Mapping[int, str], colours: Mapping[int, str]
) -> None:
    """For the images whose names end in `tail`, such as desc-structures_dseg."""
    # FSLeyes tells a table's kind by its second line, so even one label needs this row before it.
    rows = [(0, "Unknown", rgb("#000000"))]
    # FreeSurfer takes a name to end at its first space.
    rows += [(index, "_".join(names[index].split()), rgb(colours[index])) for index in names]
    freeview = [f"{index} {name} {r} {g} {b} 0" for index, name, (r, g, b) in rows]
    fsleyes = [f"{i} {r / 255:.5f} {g / 255:.5f} {b / 255:.5f} {n}" for i, n, (r, g, b) in rows]
    ignore_in_bids(output_dir, COLOUR_TABLES)
    for extension, lines in (("ctab", freeview), ("lut", fsleyes)):
        path = output_dir / COLOUR_TABLES / f"{tail}.{extension}"
        with suppress(NoInputError, BadDataError):
            if read_text(path).splitlines() == lines:
                continue
        write_text(path, "\n".join([*lines, ""]))
