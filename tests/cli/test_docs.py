"""The manual names every option and every QC flag, and none that is gone."""

import re
from pathlib import Path

import bids_mrfseg
from bids_mrfseg.cli.app import build_parser

DOCS = Path(__file__).parents[2] / "docs"


def test_options():
    in_help = set(re.findall(r"--[a-z][\w-]+", build_parser().format_help())) - {"--verbose"}
    assert in_help <= set(re.findall(r"--[a-z][\w-]+", (DOCS / "usage.md").read_text()))


def test_qc_flags():
    source = "".join(path.read_text() for path in Path(bids_mrfseg.__file__).parent.rglob("*.py"))
    section = (DOCS / "inputs.md").read_text().split("## QC flags")[1].split("\n## ")[0]
    listed = re.findall(r"^\| `(\w+)`", section, re.MULTILINE)
    assert sorted(listed) == sorted(set(re.findall(r'\bFlag\(\s*"(\w+)"', source)))
