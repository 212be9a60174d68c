import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_mrfseg.demo.heads import synthetic_head
from bids_mrfseg.registration.channels import align_channel
from bids_mrfseg.volume import Volume


@pytest.fixture(scope="module")
def head():
    return synthetic_head(spacing=2.5)


def moved(volume, degrees, shift):
    motion = np.eye(4)
    motion[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    motion[:3, 3] = shift
    return Volume(volume.data, motion @ volume.affine)


def likeness(aligned, head):
    known = head.mask & np.isfinite(aligned.data)
    return np.corrcoef(aligned.data[known], head.t2w.data[known])[0, 1]


@pytest.mark.parametrize("shift", [(5, -7, 4), (150, 40, -200)])
def test_a_planted_motion_is_undone(head, shift):
    aligned = align_channel(head.t1w, moved(head.t2w, (7, -4, 5), shift), head.mask)
    assert likeness(aligned, head) > 0.99
    assert not aligned.flags


def test_a_slab_of_thick_slices_is_aligned_repeatably_and_is_nan_beyond_its_ends(head):
    data = (head.t2w.data[:, :, 24:52:2] + head.t2w.data[:, :, 25:52:2]) / 2
    to_fine = np.diag([1, 1, 2.0, 1])
    to_fine[2, 3] = 24.5
    slab = moved(Volume(data, head.t2w.affine @ to_fine), (3, 2, -3), (3, 2, -2))

    aligned = align_channel(head.t1w, slab, head.mask, name="T2w")

    assert likeness(aligned, head) > 0.85
    assert np.isnan(aligned.data[:, :, :23]).all()
    assert np.isfinite(aligned.data[:, :, 25:51][head.mask[:, :, 25:51]]).all()
    assert [flag.name for flag in aligned.flags] == ["channel_incomplete"]
    np.testing.assert_array_equal(align_channel(head.t1w, slab, head.mask).data, aligned.data)


@pytest.mark.parametrize("kind", ["noise", "upside down", "one slice"])
def test_an_image_that_cannot_be_matched_is_flagged(head, kind):
    data = {
        "noise": np.random.default_rng(0).random(head.mask.shape, np.float32),
        "upside down": head.t2w.data[:, :, ::-1].copy(),
        "one slice": head.t2w.data[:, :, 40:41].copy(),
    }[kind]
    aligned = align_channel(head.t1w, Volume(data, head.t2w.affine), head.mask)
    assert "channel_misaligned" in [flag.name for flag in aligned.flags]
