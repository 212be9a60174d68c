"""A generated two-group study, with a known loss of GM in the patients' left hippocampus."""

from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.simulated.records import generated_record, store
from bids_mrfseg.dataset.derivatives import MODULATED_GM, ScanOutputs, describe_dataset
from bids_mrfseg.files.text import write_json, write_table
from bids_mrfseg.group.level import ExpectedScan
from bids_mrfseg.images import write_volume
from bids_mrfseg.images.filters import smooth
from bids_mrfseg.images.interpolation import regrid
from bids_mrfseg.registration.atlas import Atlas, load_atlas
from bids_mrfseg.volume import Volume

REGION, REGION_LABEL, LOSS = "Left-Hippocampus", 99, 0.05
_GRAIN_MM = 6


def generate_cohort(
    bids_dir: Path, output_dir: Path, count: int, maps: int = 0
) -> list[ExpectedScan]:
    """With `maps`, so many different GM maps are made, and further scans link to those."""
    random, scans, people = np.random.default_rng(0), [], []
    for number in range(count):
        scan = ExpectedScan(f"sub-{number:04}", {"subject": f"{number:04}"})
        is_patient, age, size = number % 2, random.uniform(20, 80), random.normal(1, 0.06)
        # A stream of its own, so that a further label changes no person and no planted loss.
        record = generated_record(scan, np.random.default_rng([1, number]), size, age)
        record["Source"] = f"{scan.stem}/anat/{scan.stem}_T1w.nii.gz"
        volumes = record["Labels"]["structures"]["Volumes"]
        volumes[REGION] = round(4 * size * random.normal(1 - LOSS * is_patient, 0.02), 4)
        if maps:
            path, first = (
                ScanOutputs(output_dir, f"sub-{n:04}/anat", f"sub-{n:04}").image(MODULATED_GM)
                for n in (number, number % maps)
            )
            path.parent.mkdir(parents=True)
            if path == first:
                write_volume(_map(LOSS * is_patient, random), path, "mni")
            else:
                path.symlink_to(first)
            record["Outputs"] = [path.relative_to(output_dir).as_posix()]
        store(output_dir, record, b"")
        (bids_dir / record["Source"]).parent.mkdir(parents=True)
        (bids_dir / record["Source"]).touch()
        scans.append(scan)
        diagnosis, sex = ("control", "patient")[is_patient], "FM"[number // 2 % 2]
        people.append((scan.stem, diagnosis, round(age, 1), sex))
    write_table(
        bids_dir / "participants.tsv", ("participant_id", "diagnosis", "age", "sex"), people
    )
    write_json(bids_dir / "dataset_description.json", {"Name": "Cohort", "BIDSVersion": "1.10.0"})
    describe_dataset(output_dir, bids_dir)
    return scans


def _map(loss: float, random: np.random.Generator) -> Volume:
    gm, region = _template()
    coarse = random.normal(1, 0.015, [size // _GRAIN_MM + 2 for size in Atlas.shape])
    grain = regrid(Volume(coarse, np.diag([_GRAIN_MM] * 3 + [1])), np.eye(4), Atlas.shape)
    return Volume(gm * grain * (1 - np.float32(loss) * region), Atlas.affine)


@cache
def _template() -> tuple[np.ndarray, np.ndarray]:
    atlas = load_atlas()
    return atlas.gm * atlas.mask / np.float32(255), smooth(atlas.among([REGION_LABEL]), 1)
