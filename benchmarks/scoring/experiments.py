"""The papers' experiments as data: the scans, the models, and the figures that were published."""

from dataclasses import dataclass
from typing import Any

from benchmarks.scoring.trials import Trial
from bids_mrfseg.model.spec import METHODS


@dataclass(frozen=True)
class Row:
    name: str
    trial: Trial
    published: tuple[float | None, ...] = ()  # by column


@dataclass(frozen=True)
class Experiment:
    """The first row is the one that the others are tested against, on the column `tested`."""

    title: str
    dataset: str
    columns: tuple[str, ...]
    rows: tuple[Row, ...]
    scans: slice | None = None
    tested: str | None = None


def _trial(method: str, **parts: Any) -> Trial:
    return Trial(method, parts)


def _potts(name: str, *published: float | None, **parts: Any) -> Row:
    return Row(name, _trial("potts", **parts), published)


def _chan(title: str, *rows: Row, columns: tuple[str, ...] = (), every: int = 1) -> Experiment:
    columns = columns or ("beta", "raw_acc", "raw_CSF", "raw_GM", "raw_WM")
    return Experiment(title, "ibsr", columns, rows, slice(0, None, every), "raw_acc")


def _cerebellum(method: str, **parts: Any) -> Trial:
    return Trial(method, {"classes": 2, "cerebellum": "shared", **parts}, only_cerebellum=True)


def _ems(bias: str, *, with_t2w: bool = False) -> Trial:
    return Trial("ems", {"bias": bias}, with_t2w=with_t2w)


_LIBRARY = {"library": "the other people"}
_POTTS = (1.88, 0.812, 0.625, 0.843, 0.820)
_MEAN_FIELD: dict[str, Any] = {"inference": "mean_field"}
_PAIRS: dict[str, Any] = {"potential": "pairwise"}
_TISSUES = ("GM", "WM", "CSF")
# The default is measured in the accuracy benchmark.
_NAMED = tuple(
    Row(f"`{name}`", Trial(name, _LIBRARY if name == "akm" else {}))
    for name in METHODS
    if name != "auto"
)

EXPERIMENTS = {
    "chan-3.4": _chan(
        "Chan, table 3.4: inference and neighbours",
        _potts("ICM, 6", *_POTTS),
        _potts("ICM, 18", 0.68, 0.809, 0.614, 0.839, 0.827, neighbours=18),
        _potts("ICM, 26", 0.49, 0.800, 0.581, 0.826, 0.841, neighbours=26),
        _potts("mean field, 6", 1.93, 0.806, 0.609, 0.836, 0.825, **_MEAN_FIELD),
        _potts("mean field, 18", 0.68, 0.800, 0.592, 0.829, 0.829, neighbours=18, **_MEAN_FIELD),
        _potts("mean field, 26", 0.48, 0.783, 0.554, 0.810, 0.841, neighbours=26, **_MEAN_FIELD),
        every=3,
    ),
    "chan-3.8": _chan(
        "Chan, table 3.8: estimated and fixed β",
        _potts("pseudolikelihood", *_POTTS),
        _potts("least squares", 2.14, 0.813, 0.628, 0.843, 0.818, beta="least_squares"),
        _potts("FAST's: ICM, 6", 1, 0.808, 0.602, 0.835, 0.837, beta=1),
        _potts("Atropos's: ICM, 26", 0.3, 0.796, 0.566, 0.819, 0.854, beta=0.3, neighbours=26),
        _potts(
            "NiftySeg's: mean field, 6", 0.25, 0.727, 0.446, 0.727, 0.878, beta=0.25, **_MEAN_FIELD
        ),
    ),
    "chan-4.4": _chan(
        "Chan, table 4.4: the six potentials",
        _potts("one β", 0.812, -8315326),
        _potts("β by pair", 0.810, -8306583, **_PAIRS),
        _potts("free α, one β", 0.807, -8364843, alpha="free"),
        _potts("free α, β by pair", 0.802, -8342722, alpha="free", **_PAIRS),
        _potts("α from proportions, one β", 0.819, -8618450, alpha="proportions"),
        _potts("α from proportions, β by pair", 0.819, -8618656, alpha="proportions", **_PAIRS),
        columns=("raw_acc", "PLIC"),
        every=2,
    ),
    "chan-5.1": _chan(
        "Chan, table 5.1: edge weights",
        _potts("none", *_POTTS),
        _potts("difference", 4.38, 0.818, 0.634, 0.846, 0.829, edge_weights="difference"),
        _potts("directional", 15.63, 0.808, 0.621, 0.839, 0.817, edge_weights="directional"),
        _potts("gradient", 135.15, 0.803, 0.600, 0.832, 0.827, edge_weights="gradient"),
    ),
    "woods": Experiment(
        "Woods, appendix A: the cerebellum",
        "oasis",
        ("tanimoto_GM", "tanimoto_WM", "accuracy", "mean_error%"),
        (
            Row("trimmed", _cerebellum("trimmed"), (0.943, 0.718, 0.950)),
            Row("EM", _cerebellum("gmm"), (0.581, 0.313, 0.629)),
            Row("EM with MRF", _cerebellum("trimmed", outliers="none"), (0.666, 0.343, 0.713)),
            Row("bootstrapped", _trial("trimmed", cerebellum="bootstrap"), (0.857, 0.612, 0.880)),
        ),
        scans=slice(0, None, 3),
        tested="accuracy",
    ),
    "bias": Experiment(
        "Van Leemput: the bias field",
        "phantom",
        _TISSUES,
        (Row("bias fitted", _ems("volume")), Row("bias ignored", _ems("none"))),
    ),
    "channels": Experiment(
        "Van Leemput: one channel and two",
        "phantom",
        _TISSUES,
        (
            Row("T1w, bias fitted", _ems("volume")),
            Row("T1w and T2w, bias fitted", _ems("volume", with_t2w=True)),
            Row("T1w, bias ignored", _ems("none")),
            Row("T1w and T2w, bias ignored", _ems("none", with_t2w=True)),
        ),
        scans=slice(2, 3),
    ),
    "akm": Experiment(
        "AKM, leaving one person out",
        "ibsr",
        ("components", "raw_acc", "raw_CSF", "raw_GM", "raw_WM"),
        (
            Row("AKM", Trial("akm", _LIBRARY)),
            Row("one Gaussian each, from the library", Trial("akm", _LIBRARY, one_gaussian=True)),
            Row("one Gaussian each, untrained (`gmm`)", _trial("gmm")),
        ),
        tested="raw_acc",
    ),
    "methods-real": Experiment(
        "The named methods on a real scan",
        "oasis",
        ("GM", "WM", "dark_tissue", "deep_GM", "seconds"),
        _NAMED,
        scans=slice(0, 1),
    ),
    "methods-simulated": Experiment(
        "The named methods on a simulated scan",
        "phantom",
        (*_TISSUES, "vol_err%", "seconds"),
        _NAMED,
        scans=slice(1, 2),
    ),
}
