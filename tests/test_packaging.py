"""The files that describe the product to other tools agree with the product."""

import json
import shlex
import tomllib
from pathlib import Path

import yaml
from packaging.requirements import Requirement

from bids_mrfseg import __version__, errors
from bids_mrfseg.cli.app import build_parser

ROOT = Path(__file__).parents[1]
DESCRIPTOR = json.loads((ROOT / "boutiques.json").read_text())
INPUTS = {item["id"]: item for item in DESCRIPTOR["inputs"]}
ACTIONS = {a.dest: a for a in build_parser()._actions if a.dest not in ("help", "version")}


def test_the_descriptor_has_the_arguments_of_the_parser():
    assert INPUTS.keys() == ACTIONS.keys()
    for name, action in ACTIONS.items():
        item = INPUTS[name]
        assert item.get("command-line-flag") in (action.option_strings or [None]), name
        assert item.get("optional", False) != action.required, name
        assert item.get("list", False) == (action.nargs == "+"), name
        assert (item["type"] == "Flag") == (action.nargs == 0), name
        assert set(item.get("value-choices", ())) == set(action.choices or ()), name


def test_each_value_reaches_its_argument_through_the_descriptors_command_line():
    def example(item):
        if item["type"] == "Number":
            return 3 if item.get("integer") else 2.5
        return item.get("value-choices", [f"/{item['id']}"])[-1]

    command = DESCRIPTOR["command-line"]
    for item in INPUTS.values():
        value = "" if item["type"] == "Flag" else example(item)
        command = command.replace(item["value-key"], f"{item.get('command-line-flag', '')} {value}")
    program, *words = shlex.split(command)
    parsed = vars(build_parser().parse_args(words))
    assert program == build_parser().prog
    for name, item in INPUTS.items():
        (value,) = parsed[name] if item.get("list") else [parsed[name]]
        value = str(value) if isinstance(value, Path) else value
        assert value == (True if item["type"] == "Flag" else example(item)), name


def test_the_descriptor_has_every_exit_code():
    codes = {kind.exit_code for kind in vars(errors).values() if hasattr(kind, "exit_code")}
    assert {item["code"] for item in DESCRIPTOR["error-codes"]} == codes


def test_the_version_is_the_same_everywhere():
    assert DESCRIPTOR["tool-version"] == __version__
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__


def test_the_images_pins_satisfy_the_dependencies():
    lines = (ROOT / "requirements.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for needed in map(Requirement, project["dependencies"]):
        assert pins[needed.name] in needed.specifier
