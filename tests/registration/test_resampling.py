import nibabel as nb
import numpy as np
import pytest
import SimpleITK as sitk
from nitransforms.manip import load

from bids_mrfseg.errors import BadDataError, InputOutputError
from bids_mrfseg.images.interpolation import at_points
from bids_mrfseg.registration.atlas import Atlas, load_atlas
from bids_mrfseg.registration.resampling import places_in_atlas, to_template
from bids_mrfseg.registration.transforms import read_transforms, write_transforms
from bids_mrfseg.tissue import Tissue


def coordinates(shape, affine):
    points = nb.affines.apply_affine(affine, np.moveaxis(np.indices(shape, np.float32), 0, -1))
    return np.moveaxis(points, -1, 0).astype(np.float32)


def test_the_atlas_lands_on_the_tissues(child, child_brain):
    places = places_in_atlas(child_brain.registration, child.t1w, child.mask)
    wm = at_points(load_atlas().wm, places)
    assert np.mean((wm > 127) == (child.labels[child.mask] == Tissue.WM)) > 0.92


def test_modulation_keeps_the_volume(child, child_brain):
    grey = child.labels == Tissue.GM
    carried = to_template(grey, child.t1w, child_brain.registration, modulate=True)
    assert carried.data.sum() / 1000 == pytest.approx(grey.sum() * child.t1w.voxel_ml, rel=0.01)


def test_nitransforms_agrees_in_both_directions(child, child_brain, tmp_path):
    """Resampling images of the coordinates shows which point each voxel is drawn from."""
    registration, t1w = child_brain.registration, child.t1w
    forward, backward = tmp_path / "to.h5", tmp_path / "from.h5"
    write_transforms(registration, forward, backward)
    in_scan, in_atlas = (
        coordinates(t1w.data.shape, t1w.affine),
        coordinates(Atlas.shape, Atlas.affine),
    )

    interior = load_atlas().depth > 8
    ours = np.array(
        [to_template(part, t1w, registration).data[interior][::500] for part in in_scan]
    )
    theirs = load(forward, fmt="h5").map(in_atlas[:, interior].T[::500])
    assert np.linalg.norm(ours.T - theirs, axis=1).max() < 0.1

    tissue = np.isin(child.labels, (Tissue.GM, Tissue.WM))
    ours = at_points(in_atlas, places_in_atlas(registration, t1w, tissue))[:, ::50]
    theirs = load(backward, fmt="h5").map(in_scan[:, tissue].T[::50])
    assert np.linalg.norm(ours.T - theirs, axis=1).max() < 0.1


def test_an_unwritable_transform_is_a_clear_error(child_brain, tmp_path):
    with pytest.raises(InputOutputError, match=r"to\.h5"):
        write_transforms(child_brain.registration, tmp_path / "no/to.h5", tmp_path / "from.h5")


def test_itk_reads_our_transforms_and_we_read_its_copies(child, child_brain, tmp_path):
    """Release 0.1.0 wrote them with SimpleITK."""
    registration, ours = child_brain.registration, [tmp_path / "to.h5", tmp_path / "from.h5"]
    write_transforms(registration, *ours)
    assert sum(path.stat().st_size for path in ours) < 5e6
    transforms = [sitk.ReadTransform(str(path)) for path in ours]

    tissue, lps = child.labels == Tissue.WM, np.array([-1, -1, 1])
    in_scan = coordinates(tissue.shape, child.t1w.affine)[:, tissue].T[::50].astype(float)
    expected = places_in_atlas(registration, child.t1w, tissue).T[::50] + Atlas.affine[:3, 3]
    in_atlas = [transforms[1].TransformPoint(point) for point in in_scan * lps]
    assert np.linalg.norm(in_atlas * lps - expected, axis=1).max() < 0.1
    back = [transforms[0].TransformPoint(point) for point in in_atlas]
    assert np.linalg.norm(back * lps - in_scan, axis=1).max() < 0.2

    copies = [tmp_path / "itk_to.h5", tmp_path / "itk_from.h5"]
    for transform, path in zip(transforms, copies, strict=True):
        sitk.WriteTransform(transform, str(path))
    for found in (read_transforms(*ours), read_transforms(*copies)):
        np.testing.assert_allclose(found.matrix, registration.matrix, atol=1e-9)
        np.testing.assert_allclose(found.field, registration.field, atol=0.15)
        np.testing.assert_allclose(found.inverse, registration.inverse, atol=0.15)

    content = ours[0].read_bytes()
    for damaged in (b"text", content[:-9000], content[:-9000] + bytes(9000), ours[1].read_bytes()):
        ours[0].write_bytes(damaged)
        with pytest.raises(BadDataError, match=r"to\.h5 is damaged"):
            read_transforms(*ours)
