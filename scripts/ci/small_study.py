"""Usage: small_study.py FOLDER. From synthetic scans to a group difference, by region and voxel."""

import subprocess
import sys
from pathlib import Path

import pandas as pd

from bids_mrfseg.demo.heads import synthetic_head
from bids_mrfseg.files.text import write_json, write_table
from bids_mrfseg.images import read_map, write_volume

_PEOPLE = 10


def write_study(bids_dir: Path) -> None:
    """Every other person is a patient, with atrophy."""
    rows = []
    for number in range(_PEOPLE):
        label, is_patient = f"sub-{number}", number % 2
        head = synthetic_head(2.4, seed=number, scale=0.9, atrophy=0.7 * is_patient)
        write_volume(head.t1w, bids_dir / label / "anat" / f"{label}_T1w.nii.gz")
        write_volume(head.t2w, bids_dir / label / "anat" / f"{label}_T2w.nii.gz")
        rows.append((label, ("control", "patient")[is_patient], 40 + 7 * number % 30))
    write_table(bids_dir / "participants.tsv", ("participant_id", "diagnosis", "age"), rows)
    write_json(bids_dir / "dataset_description.json", {"Name": "Study", "BIDSVersion": "1.10.0"})


def main(folder: Path) -> None:
    def run(output: str, *words: str) -> None:
        program = Path(sys.executable).with_name("bids-mrfseg")
        subprocess.run([program, folder / "bids", folder / output, *words], check=True)

    write_study(folder / "bids")
    run("channels", "participant", "--participant-label", "0", "--channels", "T2w")
    run("out", "participant", "--output-spaces", "MNI152NLin2009cSym")
    question = ("--formula", "diagnosis + age", "--test", "diagnosis", "--permutations", "39")
    run("out", "group", *question)

    stats = folder / "out/stats/diagnosis"
    grey = pd.read_csv(stats / "regions.tsv", sep="\t", index_col="measure").loc["brain_gm_ml"]
    if not (grey.n == _PEOPLE and grey.ci_high < 0):
        sys.exit(f"The patients' loss of GM was not found:\n{grey}")
    maps = list(stats.glob("*.nii.gz"))
    if not any(read_map(path).data.any() for path in maps):
        sys.exit(f"{stats} has no map of the voxels.")
    print(f"The study found the loss of GM, and wrote {len(maps)} maps.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
