"""One model on one scan, fitted in this process and remembered on disk."""

import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.running.cache import remembered
from benchmarks.scoring.scans import Case, find_cases
from benchmarks.scoring.scores import Scores, score
from bids_mrfseg.anatomy.priors import tissue_priors
from bids_mrfseg.labelled.overlap import agreement
from bids_mrfseg.model import engine
from bids_mrfseg.model.intensity.akm import AkmLibrary, Component, TrainedScan, intensity_unit
from bids_mrfseg.model.intensity.akm_training import train_scan
from bids_mrfseg.model.problem import Fit, Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.registration.channels import align_channel
from bids_mrfseg.registration.register import register
from bids_mrfseg.registration.resampling import places_in_atlas
from bids_mrfseg.tissue import Tissue


@dataclass(frozen=True)
class Trial:
    method: str
    parts: dict[str, Any]
    only_cerebellum: bool = False  # fit inside the reference's cerebellum, and nowhere else
    with_t2w: bool = False
    one_gaussian: bool = False  # train the library with one Gaussian for each tissue

    @property
    def model(self) -> Model:
        return Model.named(self.method, **self.parts)


@dataclass(frozen=True)
class Bench:
    cache: Path

    def scores(self, case: Case, trial: Trial) -> Scores:
        return remembered(self.cache, case, repr(trial), lambda: self._run(case, trial))

    def _run(self, case: Case, trial: Trial) -> Scores:
        problem = self._problem(case, trial)
        library = self._library(case, trial) if trial.model.library else None
        began = time.process_time()
        fit = engine.fit(problem, trial.model, library)
        scores = {"seconds": time.process_time() - began} | _fitted(fit)
        if case.cerebellum is not None:
            scores |= _in_cerebellum(case, case.cerebellum, fit)
        return scores if trial.only_cerebellum else scores | score(case, fit.labels, fit.fractions)

    def _problem(self, case: Case, trial: Trial) -> Problem:
        t1w, mask = case.t1w, case.mask
        problem = Problem((t1w.data,), mask, t1w.spacing, cerebellum=case.cerebellum)
        if trial.only_cerebellum:
            assert case.cerebellum is not None
            return replace(problem, mask=case.cerebellum)
        if trial.with_t2w:
            t2w = case.channel("T2w")
            assert t2w is not None
            problem = replace(problem, channels=(t1w.data, align_channel(t1w, t2w, mask).data))
        if trial.model.start == "atlas" or trial.model.atlas_weight:
            found = remembered(
                self.cache, case, "registration", lambda: register(t1w, brain_mask=mask)
            )
            problem = replace(
                problem, priors=tissue_priors(places_in_atlas(found, t1w, mask), mask)
            )
        return problem

    def _library(self, case: Case, trial: Trial) -> AkmLibrary:
        """Trained on the set's other people."""
        fit = _one_gaussian_each if trial.one_gaussian else _akm
        person = case.stem.split("_")[0]
        others = (c for c in find_cases(case.dataset) if c.stem.split("_")[0] != person)
        scans = (remembered(self.cache, c, fit.__name__, partial(fit, replace(c))) for c in others)
        return AkmLibrary(tuple(scans))


def _akm(case: Case) -> TrainedScan:
    return train_scan(case.stem, case.t1w.data, case.filled_truth)


def _one_gaussian_each(case: Case) -> TrainedScan:
    labels = case.filled_truth[case.mask]
    values = case.t1w.data[case.mask] / intensity_unit(case.t1w.data[case.mask])
    parts = {tissue: values[labels == tissue].astype(float) for tissue in Tissue}
    components = (Component(t, len(v) / len(values), v.mean(), v.var()) for t, v in parts.items())
    return TrainedScan(case.stem, tuple(components))


def _fitted(fit: Fit) -> Scores:
    summary = fit.summary
    scores = {name: float(summary[name]) for name in ("Iterations", "Converged", "PLIC")}
    return scores | {
        "beta": summary["MRF"].get("Beta", np.nan),
        "components": len(summary["Components"]),
    }


def _in_cerebellum(case: Case, inside: np.ndarray, fit: Fit) -> Scores:
    """Woods's measures. Her class mean error is of the fitted means; here in % of WM's."""
    truth, image = case.truth[inside], case.t1w.data[inside]
    overlap = agreement(fit.labels[inside], truth)
    components = fit.summary.get("Cerebellum", fit.summary)["Components"]
    true_means = {t.name: image[truth == t].mean(dtype=float) for t in (Tissue.GM, Tissue.WM)}
    errors = []
    for name, true_mean in true_means.items():
        own = np.array([(c["Mean"][0], c["Weight"]) for c in components if c["Class"] == name])
        errors.append(abs(np.average(own[:, 0], weights=own[:, 1]) - true_mean))
    return {name: overlap[name] for name in ("tanimoto_GM", "tanimoto_WM", "accuracy")} | {
        "mean_error%": float(100 * np.mean(errors) / true_means["WM"])
    }
