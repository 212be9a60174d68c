"""Score `auto`, each of its parts and the peers, with masks given, and print Markdown tables.

python -m benchmarks.accuracy DATA CACHE [--peers PYTHON] [--scans N] [--only TABLE...]

DATA holds the sets oasis, ibsr and phantom. CACHE keeps each result: after a change to the code,
empty CACHE/ours, and CACHE/anatomy too if the change was there.
"""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peers.running import PEERS_HELP, run_peer
from benchmarks.running.cache import remembered
from benchmarks.scoring.scans import Case, find_cases
from benchmarks.scoring.scores import Scores, mean_scores, rescan_percent, score
from bids_mrfseg.anatomy.abnormal import with_abnormal
from bids_mrfseg.anatomy.brain import Brain, find_brain
from bids_mrfseg.anatomy.cerebellum import find_regions
from bids_mrfseg.anatomy.priors import tissue_priors
from bids_mrfseg.model.engine import fit
from bids_mrfseg.model.problem import Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.registration.channels import align_channel
from bids_mrfseg.registration.register import register
from bids_mrfseg.registration.resampling import places_in_atlas
from bids_mrfseg.tissue import CEREBELLUM, Region
from bids_mrfseg.volume import unpack

COLUMNS = {
    "oasis": ("GM", "WM", "dark_tissue", "deep_GM", "CBM_GM", "CBM_WM"),
    "ibsr": ("GM", "WM", "dark_tissue"),
    "phantom": ("GM", "WM", "CSF", "pv_rmse", "vol_err%"),
}
_RAW = ("raw_GM", "raw_WM")  # of the manual sets, for setting beside published figures
PEERS = ("ANTs with priors", "ANTs from k-means", "nipy", "dipy")
_NO_FRACTIONS = {"partial_volume": "none", "deep_structures": False, "cerebellum": "shared"}
WITHOUT: dict[str, dict[str, Any]] = {
    "denoising": {"denoise": False},
    "bias field": {"bias": "none"},
    "finer orders of bias": {"bias_detail": 0},
    "common resolution": {"common_resolution": False},
    "common bias": {"common_bias": False},
    "plateaus": {"plateaus": False},
    "lesions or bright outliers": {"wm_lesions": False, "bright_outliers": False},
    "atlas priors": {"atlas_weight": 0},
    "MRF": {"neighbours": 0, "beta": 0},
    "deep structures": {"deep_structures": False},
    "cerebellum's levels": {"cerebellum": "shared"},
    "mixed classes or local levels": _NO_FRACTIONS,
    "mixed classes, levels or outlier rejection": _NO_FRACTIONS | {"outliers": "none"},
}


@dataclass(frozen=True)
class Scorer:
    cache: Path
    case: Case

    def ours(self, model: Model, with_t2w: bool = False) -> Scores:
        def run() -> Scores:
            problem = self._problem()
            if with_t2w and (t2w := self.case.channel("T2w")):
                aligned = align_channel(self.case.t1w, t2w, problem.mask).data
                problem = replace(
                    problem,
                    channels=(*problem.channels, aligned),
                    lesion_contrasts={"T2w": aligned},
                )
            found = fit(problem, model)
            return score(self.case, found.labels, found.fractions, cerebellum=problem.cerebellum)

        return remembered(self.cache / "ours", self.case, f"{model} {with_t2w}", run)

    def peer(self, python: Path, name: str) -> Scores:
        """A peer has no cerebellum mask, so it is lent ours."""
        case = self.case

        def run() -> np.ndarray:
            tissues = run_peer(python, name, case.t1w, case.mask, threads=1).tissues
            return tissues[:, case.mask].astype(np.float16)

        fractions = remembered(self.cache / "peers", case, name, run).astype(np.float32)
        labels = unpack(fractions.argmax(axis=0).astype(np.uint8) + 1, case.mask)
        cerebellum = None if case.cerebellum is None else np.isin(self._anatomy()[1], CEREBELLUM)
        return score(case, labels, fractions, cerebellum=cerebellum)

    def _anatomy(self) -> tuple[Brain, np.ndarray]:
        def run() -> tuple[Brain, np.ndarray]:
            t1w, mask = self.case.t1w, self.case.mask
            brain = with_abnormal(
                find_brain(t1w, register(t1w, brain_mask=mask), brain_mask=mask), t1w
            )
            return brain, find_regions(t1w, brain).labels

        return remembered(self.cache / "anatomy", self.case, "brain and regions", run)

    def _problem(self) -> Problem:
        t1w, (brain, regions) = self.case.t1w, self._anatomy()
        places = places_in_atlas(brain.registration, t1w, brain.mask)
        priors = tissue_priors(places, brain.mask, brain.not_brain, brain.abnormal)
        cerebellum, vermis = np.isin(regions, CEREBELLUM), regions == Region.VERMIS
        return Problem((t1w.data,), brain.mask, t1w.spacing, priors, cerebellum, vermis=vermis)


Rows = Mapping[str, Callable[[Scorer], Scores]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--peers", type=Path, metavar="PYTHON", help=PEERS_HELP)
    parser.add_argument("--scans", type=int, default=3, help="of each set, for peers and parts")
    tables = ["all", "channels", "parts", "peers"]
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    arguments = parser.parse_args()
    threadpool_limits(1)
    show = partial(_print_tables, arguments.data, arguments.cache)
    auto: Rows = {"auto": lambda scorer: scorer.ours(Model())}

    if "all" in arguments.only:
        show("Every scan", auto, None)
    if "channels" in arguments.only:
        _print_channels(arguments.data, arguments.cache)
    if "parts" in arguments.only:
        parts = {f"no {k}": partial(Scorer.ours, model=Model(**v)) for k, v in WITHOUT.items()}
        show("What each part adds", {**auto, **parts}, arguments.scans)
    if "peers" in arguments.only and arguments.peers:
        peers = {name: partial(Scorer.peer, python=arguments.peers, name=name) for name in PEERS}
        show("Beside the peers", {**auto, **peers}, arguments.scans)


def _print_tables(data: Path, cache: Path, title: str, rows: Rows, scans: int | None) -> None:
    print(f"## {title}\n")
    for name, columns in COLUMNS.items():
        cases = find_cases(data / name)[:scans]
        scores: dict[str, dict[str, Scores]] = {row: {} for row in rows}
        count = len(cases)
        while cases:
            scorer = Scorer(cache, cases.pop(0))
            for row, run in rows.items():
                scores[row][scorer.case.stem] = run(scorer)
        means = {row: mean_scores(by_stem.values()) for row, by_stem in scores.items()}
        raw = _RAW if scans is None and _RAW[0] in means["auto"] else ()
        _print_table(f"{name}, {count} scans", columns + raw, means)
        if (rescan := rescan_percent(scores["auto"])) is not None:
            print(f"rescan%: {rescan:.2f}\n")


def _print_channels(data: Path, cache: Path) -> None:
    print("## A second channel\n")
    for case in find_cases(data / "phantom"):
        if case.channel("T2w") is not None:
            ours = partial(Scorer(cache, case).ours, Model())
            _print_table(case.stem, COLUMNS["phantom"], {"T1w": ours(), "T1w, T2w": ours(True)})


def _print_table(corner: str, columns: tuple[str, ...], rows: Mapping[str, Scores]) -> None:
    print("|", " | ".join([corner, *columns]), "|\n|" + "---|" * (len(columns) + 1))
    for name, scores in rows.items():
        cells = (f"{scores[column]:.{1 if '%' in column else 3}f}" for column in columns)
        print("|", " | ".join([name, *cells]), "|")
    print(flush=True)


if __name__ == "__main__":
    main()
