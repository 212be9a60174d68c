"""Commands that end before any work, and what they say."""

import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from bids_mrfseg.cli.environment import kernel_cache, scratch_space
from bids_mrfseg.errors import BadDataError, UsageError
from bids_mrfseg.model.spec import Model
from bids_mrfseg.pipeline.models import choose_model
from tests.harness import snapshot

FILES = {
    "raw/dataset_description.json": '{"Name": "x", "BIDSVersion": "1.10.0"}',
    "raw/sub-01/anat/sub-01_T1w.nii.gz": "",
    "other/dataset_description.json": '{"GeneratedBy": [{"Name": "fMRIPrep"}]}',
    "bare/sub-01/anat/sub-01_dseg.nii.gz": "",
    "loose/a.nii": "",
    "loose/a_desc-brain_mask.nii.gz": "",
    "typo.toml": "bais = 'none'",
    "graph.yml": "plugin: SLURMGraph",
}


@pytest.mark.parametrize(
    ("command", "code", "words"),
    [
        ("@raw @out subject", 17, "not an analysis level"),
        ("@raw @out participant --nprocs 0", 64, "above 0"),
        ("@raw @out participant --model @typo.toml", 64, "Did you mean bias"),
        ("@raw @out participant --use-plugin @graph.yml", 64, "needs -w"),
        ("@raw @out participant --use-plugin @graph.yml -w @work", 64, "before the work is done"),
        ("@raw @out participant --participant_label 1 --n_cpus 1", 18, "Did you mean sub-01"),
        ("@bare @out participant", 16, "dataset_description.json is missing"),
        ("@bare @out participant --skip_bids_validator", 18, "No T1w scan"),
        ("@nowhere @out participant", 66, "not a folder"),
        ("@raw @out participant --derivatives @nowhere", 66, "not a folder"),
        ("@raw @out group", 66, "participant level"),
        ("@raw @link participant", 73, "input folder"),
        ("@raw @raw/sub-01/out participant", 73, "input folder"),
        ("@raw @out participant -w @raw", 73, "input folder"),
        ("@raw @other participant", 73, "derivatives of fMRIPrep"),
        ("@raw @bare participant", 73, "did not write"),
        ("@raw @typo.toml/out participant", 73, "cannot be written"),
        ("@raw @out participant --dry-run --bids-database-dir @db", 0, "run\tsub-01"),
        ("segment @loose/a.nii @raw/a.nii.gz -o @out", 64, "results named a"),
        ("segment @loose/a.nii -o @raw", 73, "holds a BIDS data set"),
        (
            "segment @loose/a.nii --mask @loose/a_desc-brain_mask.nii.gz -o @loose --force",
            73,
            "would be overwritten",
        ),
    ],
)
def test_the_exit_code_and_the_message(command, code, words, start, tmp_path):
    for name, content in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    (tmp_path / "link").symlink_to("raw")
    before = snapshot(tmp_path)
    arguments = [word.replace("@", f"{tmp_path}/") for word in command.split()]
    run = start(*arguments, tool="tools" if arguments[0] == "segment" else "app")
    assert run.wait() == code
    assert words in run.text
    assert "Traceback" not in run.text
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("module", ["app", "tools"])
def test_help_imports_nothing_heavy(module):
    script = f"from bids_mrfseg.cli.{module} import main; main(['--help'])"
    command = [sys.executable, "-X", "importtime", "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--version" in done.stdout
    assert "numpy" not in done.stderr


def test_a_model_file_overrides_the_method_and_the_seed_overrides_both(tmp_path):
    (tmp_path / "m.toml").write_text("beta = 0.7\r\nrandom_seed = 1\r\n", encoding="utf-16")
    assert choose_model("nem", tmp_path / "m.toml", 5) == Model.named(
        "nem", beta=0.7, random_seed=5
    )
    sidecar = tmp_path / "sub-01_dseg.json"
    sidecar.write_text(json.dumps({"FormatVersion": 1, "Model": Model.named("potts").to_dict()}))
    assert choose_model(path=sidecar) == Model.named("potts")
    sidecar.write_text('{"FormatVersion": 2, "Model": {}}')
    with pytest.raises(BadDataError, match="Upgrade"):
        choose_model(path=sidecar)
    sidecar.write_text('{"Type": "Brain"}')
    with pytest.raises(UsageError, match="dseg"):
        choose_model(path=sidecar)


def test_a_library_is_sought_beside_the_model_file(tmp_path):
    (tmp_path / "m.toml").write_text("library = 'akm/library.json'")
    with pytest.raises(FileNotFoundError, match=str(tmp_path.resolve() / "akm/library.json")):
        choose_model("akm", tmp_path / "m.toml")


def test_a_kernel_cache_that_cannot_be_written_is_copied_to_a_private_one(tmp_path, monkeypatch):
    given = tmp_path / "given"
    (given / "model_1").mkdir(parents=True)
    (given / "model_1/sweep.nbi").write_text("index")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(given))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with ExitStack() as stack:
        assert kernel_cache(stack) is None
        # Permissions do not bind root, who often runs the tests.
        monkeypatch.setattr("bids_mrfseg.cli.environment._is_writable", lambda path: path != given)
        cache = kernel_cache(stack)
        assert (cache / "model_1/sweep.nbi").read_text() == "index"
        assert kernel_cache(stack) == cache
        (given / "model_1/sweep.nbi").write_text("upgraded")
        assert (kernel_cache(stack) / "model_1/sweep.nbi").read_text() == "upgraded"
        cache.parent.chmod(0o777)
        assert kernel_cache(stack).parent != cache.parent


def test_with_no_temporary_folder_a_hidden_one_is_made_and_removed(tmp_path, monkeypatch):
    monkeypatch.setattr("bids_mrfseg.cli.environment._temporary_folders", list)
    monkeypatch.setattr("tempfile.tempdir", None)
    monkeypatch.setattr("os.environ", {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")})
    with scratch_space(tmp_path / "out"):
        assert Path(tempfile.mkdtemp()).is_relative_to(tmp_path / "out")
    assert not list((tmp_path / "out").iterdir())
