"""Whole runs on awkward and doubtful scans, and with masks and channels given."""

import nibabel as nb
import numpy as np
import pytest
from scipy import ndimage

from tests.harness import Run, as_nifti, dice, record, voxels, write_dataset

TURNED = [[2, -1], [0, 1], [1, -1]]


def awkward(head):
    """Other axes, in metres, big-endian, 4D, a million times brighter, and with holes."""
    data = head.t1w.data.astype(float) * 1e6
    holes = np.random.default_rng(0).choice(data.size, data.size // 500, replace=False)
    data.flat[holes] = np.resize([np.nan, np.inf, -np.inf, -data.max()], holes.size)
    turned = as_nifti(head.t1w, data).as_reoriented(TURNED)
    header = nb.Nifti2Header(endianness=">")
    header.set_xyzt_units("meter")
    affine = np.diag([1e-3, 1e-3, 1e-3, 1]) @ turned.affine
    return nb.Nifti2Image(np.asarray(turned.dataobj)[..., None], affine, header, dtype="f8")


def faint_and_oblique(head):
    turn = nb.affines.from_matvec(nb.eulerangles.euler2mat(0.2, -0.1, 0.15), [20, -10, 30])
    shear = nb.affines.from_matvec(np.array([[1, 0.01, 0], [0, 1, 0], [0, 0, 1]]))
    return nb.Nifti1Image(head.t1w.data * np.float32(1e-3), turn @ shear @ head.t1w.affine)


def thick_without_orientation(head):
    data = ndimage.uniform_filter1d(head.t1w.data, 2, axis=2)[::-1, :, ::2]
    image = nb.Nifti1Image(data, None)
    image.header.set_zooms((2.4, 2.4, 4.8))
    return image


def slices(head, low, high):
    """The part of the head between two shares of the brain's height."""
    bottom, top = np.flatnonzero(head.mask.any(axis=(0, 1)))[[0, -1]]
    first, last = (max(round(bottom + share * (top - bottom)), 0) for share in (low, high))
    return as_nifti(head.t1w).slicer[:, :, first:last]


def poor_contrast(head):
    white, grey = (np.median(head.t1w.data[head.labels == label]) for label in (2, 1))
    noise = np.random.default_rng(0).normal(0, 0.08 * white, head.mask.shape)
    data = np.minimum(head.t1w.data, grey + 0.1 * (head.t1w.data - grey))
    return as_nifti(head.t1w, np.abs(data + noise).astype("f4"))


def lesion(head):
    depth = ndimage.distance_transform_edt(head.labels == 2)
    seed = np.zeros_like(head.mask)
    seed.flat[depth.argmax()] = True
    return ndimage.binary_dilation(seed, iterations=4)


@pytest.fixture(scope="module")
def out(adult, tmp_path_factory):
    root = tmp_path_factory.mktemp("scans")
    t1w = adult.t1w
    scans = {
        "sub-awkward_T1w": awkward(adult),
        "sub-oblique_T1w": faint_and_oblique(adult),
        "sub-thick_ce-gad_T1w": thick_without_orientation(adult),
        "sub-slab_T1w": slices(adult, 0.35, 0.7),
        "sub-cut_T1w": slices(adult, -1, 0.8),
        "sub-poor_T1w": poor_contrast(adult),
        "sub-t2_T1w": as_nifti(adult.t2w),
        "sub-given_T1w": as_nifti(t1w),
        "sub-given_T2w": as_nifti(adult.t2w).as_reoriented(TURNED),
    }
    masks = {
        "sub-given_desc-brain_mask": as_nifti(t1w, adult.mask * np.float32(255)),
        "sub-given_label-CBM_mask": as_nifti(t1w, adult.cerebellum).as_reoriented(TURNED),
        "sub-given_label-L_mask": as_nifti(t1w, lesion(adult)),
    }
    options = ["--derivatives", write_dataset(root / "masks", masks), "--channels", "T2w"]
    run = Run(root, [write_dataset(root / "raw", scans), root / "out", "participant", *options])
    try:
        assert run.wait() == 0, run.text
    finally:
        run.kill()
    return root / "out"


def flags(out, stem):
    return {flag["Name"] for flag in record(out, stem)["Flags"]} - {"missing_channel"}


def volumes(out, stem):
    return {
        (row["region"], row["tissue"]): row["volume_ml"] for row in record(out, stem)["Volumes"]
    }


@pytest.mark.parametrize("stem", ["sub-awkward", "sub-oblique"])
def test_the_same_result_as_the_clean_scan_on_the_grid_of_the_input(stem, out, whole_run):
    given = nb.load(out.with_name("raw") / f"{stem}/anat/{stem}_T1w.nii.gz")
    found = nb.load(out / f"{stem}/anat/{stem}_dseg.nii.gz")
    assert found.shape == given.shape[:3]
    np.testing.assert_array_equal(found.affine, given.affine)
    labels = np.asarray(nb.as_closest_canonical(found).dataobj)
    clean = voxels(whole_run.file("dseg.nii.gz"))
    ours, theirs = volumes(out, stem), volumes(whole_run.out, whole_run.stem)
    for label, name in enumerate(("GM", "WM", "CSF"), 1):
        assert dice(labels == label, clean == label) >= 0.98
        assert ours["brain", name] == pytest.approx(theirs["brain", name], rel=0.01)


@pytest.mark.parametrize(
    ("stem", "expected"),
    [
        ("sub-thick_ce-gad", {"thick_slices", "no_orientation", "contrast_enhanced"}),
        ("sub-slab", {"slab"}),
        ("sub-cut", {"brain_cut_off"}),
        ("sub-poor", {"poor_contrast"}),
        ("sub-t2", {"not_t1_weighted"}),
    ],
)
def test_a_doubtful_scan_gets_a_result_and_a_flag(stem, expected, out):
    assert flags(out, stem) >= expected


def test_masks_are_used_as_they_are_and_a_lesion_is_in_no_tissue(out, adult):
    def image(tail):
        return voxels(out / f"sub-given/anat/sub-given_{tail}.nii.gz")

    np.testing.assert_array_equal(image("desc-brain_mask"), adult.mask)
    np.testing.assert_array_equal(image("label-CBM_mask"), adult.cerebellum & adult.mask)
    np.testing.assert_array_equal(image("dseg") > 0, adult.mask & ~lesion(adult))
    expected = lesion(adult).sum() * 2.4**3 / 1000
    assert volumes(out, "sub-given")["brain", "lesion"] == pytest.approx(expected, abs=0.01)
    assert flags(out, "sub-given") == {"lesion"}
    done = record(out, "sub-given")
    assert done["Channels"] == {"Used": ["T2w"], "Missing": []}
    assert len(done["Fit"]["Components"][0]["Mean"]) == 2
