"""Synthetic heads, their masks and one whole run, shared because whole runs are slow."""

import os

# Before NumPy is imported: BLAS's idle threads would spin beside the tests' own processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pickle
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests import harness

# Before any child starts, so that each fails on a deprecated call of ours.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parent / "strict")])
)

# As the console script, but any use of the network ends the process.
OFFLINE = """
import os, sys
def watch(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname"):
        os._exit(99)
sys.addaudithook(watch)
from bids_mrfseg.cli.app import main
sys.exit(main())
"""


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """So that pytest's processes share the compiling."""
    import bids_mrfseg.pipeline.stages  # noqa: F401
    from bids_mrfseg.compute.compiling import need_kernels

    need_kernels()


@pytest.fixture(scope="module", autouse=True)
def kernels_are_called_as_declared():
    """Any other call would be compiled in silence, and in a container by every job."""
    from bids_mrfseg.compute.kernels import KERNELS, signature

    yield
    for kernel in KERNELS:
        assert set(kernel.signatures) <= {signature(kernel.py_func)}, kernel.__name__


@pytest.fixture(scope="session")
def adult():
    from bids_mrfseg.demo.heads import synthetic_head

    return synthetic_head(spacing=2.4, scale=0.9)


@pytest.fixture(scope="session")
def child():
    from bids_mrfseg.demo.heads import synthetic_head

    return synthetic_head(spacing=2.0, scale=0.75, seed=1, bias=0.7)


@pytest.fixture(scope="session")
def child_brain(child):
    from bids_mrfseg.anatomy.brain import find_brain
    from bids_mrfseg.registration.register import register

    return find_brain(child.t1w, register(child.t1w))


@pytest.fixture(scope="session")
def whole_run(adult, tmp_path_factory):
    """Both levels, offline and with no HOME, on a good scan and a truncated one."""
    root = tmp_path_factory.mktemp("whole")
    raw = root / "étude no 1"
    image = harness.as_nifti(adult.t1w)
    harness.write_dataset(raw, {"sub-01_ses-a_run-1_T1w": image, "sub-02_T1w": image})
    bad = raw / "sub-02/anat/sub-02_T1w.nii.gz"
    bad.write_bytes(bad.read_bytes()[:5000])
    (raw / "participants.tsv").write_bytes("Participant_ID;age\r\nSUB-01;34,5\r\n".encode("utf-16"))
    before = harness.snapshot(raw)
    (root / "tmp").mkdir()
    out = raw / "derivatives" / "mrf seg"
    options = ["--output-spaces", "MNI152NLin2009cSym", "--channels", "FLAIR", "--nprocs", "1"]
    participant, group = (
        subprocess.run(
            [sys.executable, "-c", OFFLINE, f"{raw.name}/", f"{out}/", level, *options],
            cwd=root,
            env=os.environ | {"HOME": os.devnull, "TMPDIR": str(root / "tmp")},
            capture_output=True,
            text=True,
        )
        for level in ("participant", "group")
    )
    stem = "sub-01_ses-a_run-1"
    return SimpleNamespace(
        raw=raw,
        out=out,
        stem=stem,
        t1w=raw / f"sub-01/ses-a/anat/{stem}_T1w.nii.gz",
        file=lambda tail: out / f"sub-01/ses-a/anat/{stem}_{tail}",
        options=options,
        participant=participant,
        group=group,
        before=before,
        temporary=root / "tmp",
    )


@pytest.fixture(scope="session")
def recording(adult, tmp_path_factory):
    """The results of the slow stages for `adult`, which tests of the machinery play back."""
    from bids_mrfseg.model.spec import Model
    from bids_mrfseg.pipeline import stages
    from bids_mrfseg.pipeline.job import Settings

    settings = Settings(Model.named("kmeans"))
    sources = {"T1w": harness.as_nifti(adult.t1w)}
    sources["BrainMask"] = harness.as_nifti(adult.t1w, adult.mask)
    inputs = stages.read_inputs(settings, sources)
    results = {"register": stages.register_atlas(settings, inputs)}
    brain = results["brain_mask"] = stages.mask_brain(inputs, results["register"])
    regions = results["cerebellum_mask"] = stages.mask_cerebellum(inputs, brain)
    results["segment"] = stages.segment_tissues(settings, inputs, brain, regions)
    path = tmp_path_factory.mktemp("recording") / "stages.pickle"
    path.write_bytes(pickle.dumps(results))
    return path


@pytest.fixture
def start(tmp_path_factory):
    """Start a command, as `harness.Run`, and see that it does not outlast the test."""
    runs = []

    def start(*words, **options):
        runs.append(harness.Run(tmp_path_factory.mktemp("run"), words, **options))
        return runs[-1]

    yield start
    for run in runs:
        run.kill()
