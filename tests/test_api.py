"""The ways to segment one image: `segment`, the nipype interface and `mrfseg segment`."""

import nibabel as nb
import numpy as np
import pytest

import bids_mrfseg
from bids_mrfseg.compute import threads
from tests.harness import as_nifti, record, voxels


def test_what_is_public():
    assert bids_mrfseg.__all__ == ["MRFSegment", "Model", "Segmentation", "__version__", "segment"]
    assert all(hasattr(bids_mrfseg, name) for name in bids_mrfseg.__all__)


def test_three_threads_and_the_sidecar_give_the_voxels_that_one_thread_gave(whole_run, monkeypatch):
    monkeypatch.setattr(threads, "_thread_count", 3)
    result = bids_mrfseg.segment(nb.load(whole_run.t1w), model=whole_run.file("dseg.json"))
    for tail, image in {
        "dseg": result.dseg,
        "label-GM_probseg": result.probseg["GM"],
        "label-CSF_probseg": result.probseg["CSF"],
        "desc-structures_dseg": result.structures,
        "seg-brainstem_desc-parts_dseg": result.brainstem_parts,
        "thickness": result.thickness,
        "label-L_desc-found_mask": result.wm_lesion_mask,
        "label-CBM_mask": result.cerebellum_mask,
        "desc-biasfield_T1w": result.bias_field,
    }.items():
        np.testing.assert_array_equal(image.dataobj, voxels(whole_run.file(f"{tail}.nii.gz")))
    row = record(whole_run.out, whole_run.stem)["Volumes"][0]
    assert result.volumes[row["region"], row["tissue"]] == pytest.approx(row["volume_ml"], abs=1e-3)
    assert (result.flags, result.verdict, result.model) == ({}, "pass", bids_mrfseg.Model())
    stored = record(whole_run.out, whole_run.stem)["Labels"]
    assert result.structure_volumes == stored["structures"]["Volumes"]
    assert result.brainstem_volumes == stored["brainstem_parts"]["Volumes"]
    assert result.parcel_thickness == stored["structures"]["Thickness"]


def test_the_interface_and_the_command_agree(adult, start, tmp_path, monkeypatch):
    image, mask = tmp_path / "my scan.v2.nii", tmp_path / "mask.nii"
    as_nifti(adult.t1w).slicer[:, :, ::2].to_filename(image)
    as_nifti(adult.t1w, adult.mask).slicer[:, :, ::2].to_filename(mask)
    options = ["--mask", mask, "--method", "kmeans", "-o", tmp_path / "out"]
    command = start("segment", image, *options, tool="tools")
    monkeypatch.chdir(tmp_path)
    interface = bids_mrfseg.MRFSegment(in_file=image, mask_file=mask, method="kmeans")
    with pytest.warns(UserWarning, match="thick_slices"):
        outputs = interface.run().outputs
    assert "thick_slices" in outputs.flags
    assert (outputs.verdict, voxels(outputs.structures).max()) == ("review", 2035)
    assert outputs.brainstem_volumes["Pons"] is None  # the slices are too thick
    assert not voxels(outputs.brainstem_parts).any()
    assert set(outputs.parcel_thickness.values()) == {None}
    assert command.wait() == 0
    np.testing.assert_array_equal(voxels(outputs.brain_mask), voxels(mask))
    written = tmp_path / "out/my scan.v2_label-WM_probseg.nii.gz"
    np.testing.assert_array_equal(voxels(outputs.wm_probseg), voxels(written))


def test_errors_are_of_the_documented_types(adult, tmp_path):
    image = as_nifti(adult.t1w)
    with pytest.raises(FileNotFoundError, match="missing"):
        bids_mrfseg.segment(tmp_path / "missing.nii")
    with pytest.raises(ValueError, match="a path or a nibabel image"):
        bids_mrfseg.segment(adult.t1w.data)
    with pytest.raises(ValueError, match="Did you mean potts"):
        bids_mrfseg.segment(image, model="pots")
    with pytest.raises(ValueError, match="1 for the brain"):
        stripped = as_nifti(adult.t1w, adult.t1w.data * adult.mask)
        bids_mrfseg.segment(stripped, mask=as_nifti(adult.t1w, ~adult.mask))
