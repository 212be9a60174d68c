"""The files that describe the product to other tools agree with the product."""

import json
import os
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

from bids_mrfseg import __version__, errors
from bids_mrfseg.cli.app import build_parser

ROOT = Path(__file__).parents[1]
DESCRIPTOR = json.loads((ROOT / "boutiques.json").read_text())
INPUTS = {item["id"]: item for item in DESCRIPTOR["inputs"] if "value-key" in item}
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


def test_boutiques_mounts_the_table_of_an_atlas_and_leaves_it_out_of_the_command(tmp_path):
    """Boutiques itself, with a stand-in for Docker that prints its arguments and its script."""
    image, table, launch = tmp_path / "atlas-A_dseg.nii", tmp_path / "dseg.tsv", tmp_path / "launch"
    image.touch(), table.touch(), launch.mkdir()
    docker = tmp_path / "docker"
    docker.write_text(
        '#!/bin/bash\nif [[ $1 == run ]]; then echo "$@" | cat - "${@: -1}" >seen; fi'
    )
    docker.chmod(0o755)
    invocation = {"bids_dir": ".", "output_dir": "out", "analysis_level": "participant"}
    invocation |= {"atlas": [str(image)], "further_files": [str(table)]}
    subprocess.run(
        [
            *(Path(sys.executable).with_name("bosh"), "exec", "launch", "--force-docker"),
            *(
                "--no-pull",
                "--skip-data-collection",
                ROOT / "boutiques.json",
                json.dumps(invocation),
            ),
        ],
        cwd=launch,
        env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "HOME": str(tmp_path)},
        check=True,
    )
    arguments, *_, command = (launch / "seen").read_text().splitlines()
    assert {f"{image}:{image}", f"{table}:{table}"} <= set(arguments.split())
    assert command.split() == ["bids-mrfseg", ".", "out", "participant", "--atlas", str(image)]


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
        if not needed.marker or needed.marker.evaluate({"sys_platform": "linux"}):
            assert pins[needed.name] in needed.specifier


@pytest.mark.parametrize("category", ["DeprecationWarning", "FutureWarning"])
def test_a_deprecated_call_of_ours_fails_here_and_in_a_child_and_that_of_another_does_not(category):
    call = f"import warnings; warnings.warn('going', {category})"
    with pytest.raises(Warning, match="going"):
        exec(call, {"__name__": "bids_mrfseg.group.level"})
    for module, code in (("bids_mrfseg.group.level", 1), ("nipype.utils", 0)):
        child = subprocess.run([sys.executable, "-c", f"__name__ = {module!r}; {call}"])
        assert child.returncode == code
