"""Time the group level, and its page in Chromium, on a generated study.

python benchmarks/group_level.py FOLDER [--scans 10000]
"""

import argparse
import json
import resource
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfseg._version import __version__
from bids_mrfseg.anatomy.structures.names import NAMES
from bids_mrfseg.dataset.derivatives import STRUCTURES, ScanOutputs, describe_dataset
from bids_mrfseg.dataset.records import FORMAT_VERSION, Record
from bids_mrfseg.demo.heads import synthetic_head
from bids_mrfseg.files.text import write_json, write_table
from bids_mrfseg.group.level import ExpectedScan
from bids_mrfseg.model.spec import Model
from bids_mrfseg.pipeline.job import Settings
from bids_mrfseg.reports.scan import ReportImages
from bids_mrfseg.reports.thumbnail import render_thumbnail

_TYPICAL_ML = {
    "cerebrum": (560, 440, 230),
    "brainstem": (4, 22, 6),
    "cerebellum_left": (50, 14, 10),
    "cerebellum_right": (50, 14, 10),
    "cerebellum_vermis": (8, 1, 2),
}
_TYPICAL_QC = {"snr": 20, "cnr": 2.8, "cjv": 0.5, "bias_range": 1.4, "registration_fit": 0.8}
_TISSUES = ("GM", "WM", "CSF")
_QUIET_CHROMIUM = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def generated_record(
    scan: ExpectedScan, random: np.random.Generator, size: float = 1.0, age: float = 40.0
) -> Record:
    """The record of an invented scan, as long as a real one."""
    ageing = 1 + (age - 40) * np.array([-0.002, -0.001, 0.007])
    ml = {
        region: size * ageing * typical * random.uniform(0.98, 1.02, 3)
        for region, typical in _TYPICAL_ML.items()
    }
    cerebellum = np.sum([ml[region] for region in ml if "cerebellum" in region], axis=0)
    ml |= {"cerebellum": cerebellum, "brain": np.sum(list(ml.values()), axis=0)}
    volumes = [(region, *pair) for region in ml for pair in zip(_TISSUES, ml[region], strict=True)]
    volumes.append(("intracranial", "total", ml["brain"].sum()))
    parts = (size * 8 * random.lognormal(0, 0.08, len(NAMES))).round(4)
    grid = np.linspace(0, 260, 128)
    curves = {
        name: np.round(np.exp(-0.5 * ((grid - mean) / 15) ** 2) / 113, 8).tolist()
        for name, mean in zip(_TISSUES, (155, 220, 60), strict=True)
    }
    curves |= {name: [1.23456e-7] * len(grid) for name in ("GM+WM", "GM+CSF", "WM+CSF")}
    component = {"Class": "GM", "Weight": 0.556977, "Mean": [152.468], "Covariance": [[10.1716]]}
    return {
        "FormatVersion": FORMAT_VERSION,
        "Stem": scan.stem,
        "Entities": scan.entities,
        "Source": f"sub-{scan.entities['subject']}/anat/{scan.stem}_T1w.nii.gz",
        "Status": "done",
        "Error": None,
        "Settings": Settings(Model()).to_dict(),
        "Channels": {"Used": [], "Missing": []},
        "Given": {"BrainMask": False, "CerebellumMask": False, "Lesion": False},
        "Stripped": False,
        "Image": {"Shape": [176, 256, 256], "Spacing": [1.0, 1.0, 1.0]},
        "Volumes": [
            {"region": region, "tissue": tissue, "volume_ml": round(float(volume), 3)}
            for region, tissue, volume in volumes
        ],
        "Labels": {STRUCTURES: {"Volumes": dict(zip(NAMES.values(), parts.tolist(), strict=True))}},
        "Measures": {k: round(v * random.uniform(0.9, 1.1), 3) for k, v in _TYPICAL_QC.items()},
        "Flags": [],
        "Fit": {
            "Values": "fractions",
            "Iterations": 30,
            "Converged": True,
            "PLIC": -1.2e7,
            "Change": (0.75 ** np.arange(30)).tolist(),
            "Components": [component] * 15,
            "Density": {"Intensity": grid.tolist()} | curves,
            "MRF": {"Beta": 0.3},
            "Notes": [],
        },
        "Versions": {"bids-mrfseg": __version__},
        "Command": "bids-mrfseg bids out participant",
        "Outputs": [f"sub-{scan.entities['subject']}/anat/{scan.stem}_dseg.nii.gz"] * 26,
    }


def synthetic_images(spacing: float) -> ReportImages:
    head = synthetic_head(spacing, bias=0)
    even = np.ones_like(head.t1w.data)
    return ReportImages(head.t1w, head.mask, head.labels, head.cerebellum, even, head.t1w)


def store(output_dir: Path, record: Record, thumbnail: bytes) -> None:
    """Leave what the group level looks for, with an empty page for the scan's report."""
    files = ScanOutputs(output_dir, f"sub-{record['Entities']['subject']}", record["Stem"])
    for path, content in (
        (files.record, json.dumps(record, indent=2).encode()),
        (files.report, b"<!DOCTYPE html>"),
        (files.thumbnail, thumbnail),
    ):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


def generate_study(bids_dir: Path, output_dir: Path, count: int) -> None:
    """Two sessions a person, whose raw files are empty. A few scans are flagged, or not run."""
    random, thumbnail = np.random.default_rng(0), render_thumbnail(synthetic_images(2))
    people = []
    for number in range(count // 2):
        subject, size, age = f"{number:05}", random.normal(1, 0.09), random.uniform(8, 90)
        people.append((f"sub-{subject}", round(age, 1), "FM"[number % 2]))
        for session in (1, 2):
            entities = {"subject": subject, "session": str(session)}
            scan = ExpectedScan(f"sub-{subject}_ses-{session}", entities)
            anat = bids_dir / f"sub-{subject}/ses-{session}/anat"
            anat.mkdir(parents=True)
            (anat / f"{scan.stem}_T1w.nii.gz").touch()
            record = generated_record(scan, random, size, age + 2 * session)
            if random.random() < 0.03:
                record["Flags"] = [{"Name": "poor_contrast", "Message": "Invented."}]
                record["Measures"]["cnr"] = round(random.uniform(0.5, 1), 3)
            if random.random() < 0.99:
                store(output_dir, record, thumbnail)
    write_table(bids_dir / "participants.tsv", ("participant_id", "age", "sex"), people)
    write_json(
        bids_dir / "dataset_description.json", {"Name": "Generated", "BIDSVersion": "1.10.0"}
    )
    describe_dataset(output_dir, bids_dir)


@contextmanager
def chromium() -> Iterator[Any]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        path = shutil.which("chromium")
        yield playwright.chromium.launch(executable_path=path, args=_QUIET_CHROMIUM)


def time_page(report: Path) -> None:
    """Each time runs to the second frame after the action, so that it includes the drawing."""
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        actions = {
            "open the page": lambda: page.goto(report.resolve().as_uri()),
            "show the table": lambda: page.check('[value="table"]'),
            "sort it": lambda: page.click("th:has-text('Brain GM, ml')"),
            "rate a scan": lambda: page.keyboard.press("p"),
            "search": lambda: page.fill("#search", "sub-001"),
        }
        for name, action in actions.items():
            start = time.perf_counter()
            action()
            page.evaluate("new Promise(r => requestAnimationFrame(() => requestAnimationFrame(r)))")
            print(f"{name}: {time.perf_counter() - start:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder for the generated study")
    parser.add_argument("--scans", type=int, default=10_000)
    arguments = parser.parse_args()
    bids_dir, output_dir = arguments.folder / "bids", arguments.folder / "out"
    generate_study(bids_dir, output_dir, arguments.scans)

    start = time.perf_counter()
    subprocess.run(["bids-mrfseg", bids_dir, output_dir, "group"], check=True)
    wall, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu, memory = used.ru_utime + used.ru_stime, used.ru_maxrss / 1024
    print(f"{arguments.scans} scans: {wall:.1f} s, {cpu:.1f} CPU s, {memory:.0f} MB of memory")
    report = output_dir / "group_T1w.html"
    print(f"page: {report.stat().st_size / 1e6:.1f} MB")
    if shutil.which("chromium"):
        time_page(report)


if __name__ == "__main__":
    main()
