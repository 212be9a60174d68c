"""A model as a validated choice of parts, and the named methods."""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal, get_args, get_origin

from bids_mrfseg.errors import UsageError
from bids_mrfseg.model.rules import RANGES, conflicts

FORMAT_VERSION = 1
# The fields that a user may set without leaving a named method.
BESIDE_THE_METHOD = ("library", "random_seed")


@dataclass(frozen=True, kw_only=True)
class Model:
    """The parts of a segmentation; docs/model.md defines each. The defaults are the method `auto`.

    Raises a `ValueError` for a value, or a mix of parts, that makes no sense.
    """

    start: Literal["atlas", "kmeans", "mixture"] = "atlas"
    classes: int = 3
    non_brain: bool = False
    intensity: Literal["gaussian", "kmeans", "student", "variational", "akm"] = "gaussian"
    components: int = 1
    degrees_of_freedom: float = 5.0
    library: str | None = None
    bias: Literal["none", "volume", "slices"] = "volume"
    bias_order: int = 3
    bias_detail: int = 4
    slice_axis: Literal["thickest", "x", "y", "z"] = "thickest"
    atlas_weight: float = 0.3
    neighbours: Literal[0, 6, 18, 26] = 6
    neighbour_weights: Literal["distance", "equal"] = "distance"
    potential: Literal["potts", "pairwise", "planar"] = "potts"
    alpha: Literal["none", "free", "proportions"] = "none"
    beta: float | tuple[float, ...] | Literal["pseudolikelihood", "least_squares"] = (
        "pseudolikelihood"
    )
    edge_weights: Literal["none", "gradient", "directional", "difference", "contrast"] = "none"
    inference: Literal["mean_field", "icm", "gibbs", "graph_cut"] = "mean_field"
    outliers: Literal["none", "context", "gradient", "both", "interior"] = "interior"
    trim_share: float = 0.1
    cerebellum: Literal["shared", "refit", "bootstrap", "levels"] = "levels"
    cerebellum_classes: Literal[2, 3] = 2
    partial_volume: Literal["none", "mixed"] = "mixed"
    deep_structures: bool = True
    denoise: bool = True
    common_resolution: bool = True
    common_bias: bool = True
    plateaus: bool = True
    wm_lesions: bool = True
    bright_outliers: bool = True
    max_iterations: int = 100
    tolerance: float = 2e-3
    random_seed: int = 0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = _checked(field.name, getattr(self, field.name), field.type)
            object.__setattr__(self, field.name, value)
        if reasons := list(conflicts(self)):
            raise UsageError("This model makes no sense: " + " ".join(reasons))

    @classmethod
    def named(cls, method: str, **overrides: Any) -> "Model":
        """The model that `--method` names, with any of its fields overridden."""
        if not isinstance(method, str) or method not in METHODS:
            raise _unknown("method", method, METHODS)
        names = [field.name for field in fields(cls)]
        for name in overrides:
            if name not in names:
                raise _unknown("model field", name, names)
        return cls(**{**METHODS[method], **overrides})

    @classmethod
    def from_dict(cls, table: Mapping[str, Any], method: str | None = None) -> "Model":
        """Read what `to_dict` gives, or a table of fields that override a method's."""
        overrides = dict(table)
        version = overrides.pop("format_version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise UsageError(
                f"The model has format version {version!r}, and this bids-mrfseg reads version "
                f"{FORMAT_VERSION}. Upgrade bids-mrfseg."
            )
        if overrides.get("method") == _CUSTOM:
            overrides = _LATER_PARTS_OFF | overrides
        stated = overrides.pop("method", _CUSTOM)
        if stated == _CUSTOM:
            return cls.named(method or "auto", **overrides)
        if method not in (None, stated):
            raise UsageError(
                f"The model names the method {stated!r}, but {method!r} was asked for. "
                "Drop one of the two."
            )
        return cls.named(stated, **overrides)

    def to_dict(self) -> dict[str, Any]:
        """Every field, as plain JSON values."""
        table = {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}
        return {"format_version": FORMAT_VERSION, "method": self.method, **table}

    @property
    def method(self) -> str:
        """The named method that has exactly these parts, or "custom"."""
        parts = [field for field in fields(self) if field.name not in BESIDE_THE_METHOD]
        for name, row in METHODS.items():
            if all(getattr(self, p.name) == row.get(p.name, p.default) for p in parts):
                return name
        return _CUSTOM


def seeks_lesions(model: Model) -> bool:
    return model.wm_lesions and model.partial_volume == "mixed"


_CUSTOM = "custom"
# A custom model that was stored before these parts existed does not gain them.
_LATER_PARTS_OFF: dict[str, Any] = {
    "bias_detail": 0,
    "common_resolution": False,
    "common_bias": False,
    "plateaus": False,
    "wm_lesions": False,
    "bright_outliers": False,
}

# Each published method starts from this, so that none inherits a part of `auto` unasked.
_PLAIN: dict[str, Any] = _LATER_PARTS_OFF | {
    "start": "mixture",
    "bias": "none",
    "bias_order": 4,
    "atlas_weight": 0.0,
    "neighbours": 0,
    "alpha": "proportions",
    "beta": 0.0,
    "outliers": "none",
    "cerebellum": "shared",
    "partial_volume": "none",
    "deep_structures": False,
    "denoise": False,
    "max_iterations": 300,
    "tolerance": 5e-4,
}
_POTTS = _PLAIN | {"neighbours": 6, "alpha": "none", "inference": "icm", "beta": "pseudolikelihood"}

METHODS: dict[str, dict[str, Any]] = {
    "auto": {},
    "kmeans": _PLAIN | {"start": "kmeans", "intensity": "kmeans", "alpha": "none"},
    "gmm": _PLAIN,
    "student": _PLAIN | {"intensity": "student"},
    "vb": _PLAIN | {"intensity": "variational", "components": 4},
    "nem": _PLAIN | {"neighbours": 6, "beta": 0.3},
    "graphcut": _POTTS
    | {"inference": "graph_cut", "edge_weights": "contrast", "beta": 0.5, "tolerance": 3e-3},
    "potts": _POTTS,
    "anisotropic": _POTTS | {"edge_weights": "difference"},
    "ems": _POTTS
    | {"start": "atlas", "atlas_weight": 1.0, "bias": "volume", "inference": "mean_field"}
    | {"potential": "planar", "neighbour_weights": "equal", "beta": "least_squares"},
    # Woods scores like neighbours -2 and unlike ones +1, so her β of 2 is a Potts β of 6.
    "trimmed": _POTTS
    | {"neighbours": 26, "neighbour_weights": "equal", "beta": 6.0}
    | {"outliers": "both", "cerebellum": "refit"},
    "akm": _PLAIN | {"intensity": "akm"},
}


def _checked(name: str, value: Any, annotation: Any) -> Any:
    """The value in its field's own type, if the field allows it."""
    if name == "beta":
        if value in ("pseudolikelihood", "least_squares"):
            return value
        if isinstance(value, list | tuple):
            return tuple(_number(name, item, float) for item in value)
        return _number(name, value, float, ', a list, "pseudolikelihood" or "least_squares"')
    if name in RANGES:
        return _number(name, value, annotation)
    if name == "library":
        if value is None or isinstance(value, str) or hasattr(value, "__fspath__"):
            return value and str(value)
        raise UsageError(f"The model's library is {value!r}; give the path of a JSON file.")
    choices = get_args(annotation) if get_origin(annotation) is Literal else (True, False)
    if not any(value == choice and type(value) is type(choice) for choice in choices):
        raise _unknown(f"value of {name}", value, choices)
    return value


def _number(name: str, value: Any, kind: type, alternatives: str = "") -> Any:
    low, high = RANGES[name]
    numeric = hasattr(value, "__float__") and not isinstance(value, bool)
    if not (numeric and math.isfinite(value) and low <= value <= high and kind(value) == value):
        noun = "a whole number" if kind is int else "a number"
        raise UsageError(
            f"The model's {name} is {value!r}; give {noun} from {low} to {high}{alternatives}."
        )
    return kind(value)


def _unknown(what: str, value: Any, known: Iterable[Any]) -> UsageError:
    names = [str(item) for item in known]
    near = [n for n in difflib.get_close_matches(str(value).lower(), names, 1) if n != value]
    hint = f" Did you mean {near[0]}?" if near else ""
    return UsageError(f"Unknown {what}: {value!r}.{hint} Choose from {', '.join(names)}.")
