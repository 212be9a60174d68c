"""The JSON file that holds an AKM library."""

import math
from pathlib import Path
from typing import Any

from bids_mrfseg.dataset.records import NewerFormatError
from bids_mrfseg.errors import BadDataError
from bids_mrfseg.files.text import read_json, write_json
from bids_mrfseg.model.intensity.akm import MAX_COMPONENTS, AkmLibrary, Component, TrainedScan
from bids_mrfseg.tissue import Tissue

FORMAT_VERSION = 1

_KIND = "bids-mrfseg AKM library"
_REMEDY = "Make the library with `mrfseg train`."


def write_library(library: AkmLibrary, path: Path) -> None:
    scans = [
        {
            "Name": scan.name,
            "Components": [
                {"Class": c.tissue.name, "Weight": c.weight, "Mean": c.mean, "Variance": c.variance}
                for c in scan.components
            ],
        }
        for scan in library.scans
    ]
    write_json(path, {"Kind": _KIND, "FormatVersion": FORMAT_VERSION, "Scans": scans})


def read_library(path: Path | str) -> AkmLibrary:
    content = read_json(path)
    version = content.get("FormatVersion")
    if content.get("Kind") != _KIND or type(version) is not int or version < 1:
        raise BadDataError(
            f"{path} is not an AKM library: its Kind or FormatVersion is wrong. {_REMEDY}"
        )
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} is a library of format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade bids-mrfseg, or train the library again."
        )
    try:
        return AkmLibrary(tuple(map(_scan, _objects(content, "Scans"))))
    except ValueError as error:
        raise BadDataError(f"{path} is damaged: {error}. {_REMEDY}") from error


def _scan(entry: dict[str, Any]) -> TrainedScan:
    name = entry.get("Name")
    if not isinstance(name, str):
        raise ValueError("a scan has no Name")
    components = tuple(map(_component, _objects(entry, "Components")))
    for tissue in Tissue:
        count = sum(component.tissue is tissue for component in components)
        if not 1 <= count <= MAX_COMPONENTS:
            raise ValueError(
                f"{name} has {count} components of {tissue.name}, not 1 to {MAX_COMPONENTS}"
            )
    total = sum(component.weight for component in components)
    if abs(total - 1) > 0.01:
        raise ValueError(f"the weights of {name} sum to {total:.3g}, not 1")
    return TrainedScan(name, components)


def _component(entry: dict[str, Any]) -> Component:
    name = entry.get("Class")
    if not isinstance(name, str) or name not in Tissue.__members__:
        raise ValueError(f"a Class is {name!r}, not GM, WM or CSF")
    weight, variance = _number(entry, "Weight", above=0), _number(entry, "Variance", above=0)
    return Component(Tissue[name], weight, _number(entry, "Mean", above=-1), variance)


def _objects(entry: dict[str, Any], key: str) -> list[dict[str, Any]]:
    items = entry.get(key)
    if not (isinstance(items, list) and items and all(isinstance(item, dict) for item in items)):
        raise ValueError(f"{key} is missing, empty or not a list of objects")
    return items


def _number(entry: dict[str, Any], key: str, above: float) -> float:
    value: Any = entry.get(key)
    if type(value) not in (int, float) or not above < value < math.inf:
        raise ValueError(f"a {key} is {value!r}, not a number above {above}")
    return float(value)
