import nibabel as nb
import numpy as np
import pytest
from nitransforms.manip import load

from bids_mrfseg.errors import InputOutputError
from bids_mrfseg.images.interpolation import at_points
from bids_mrfseg.registration.atlas import Atlas, load_atlas
from bids_mrfseg.registration.resampling import places_in_atlas, to_template
from bids_mrfseg.registration.transforms import write_transforms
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
