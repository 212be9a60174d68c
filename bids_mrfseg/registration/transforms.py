"""The registration as a pair of ITK composite transforms, as ANTs and fMRIPrep write them."""

from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from nibabel.affines import from_matvec

from bids_mrfseg.errors import BadDataError, InputOutputError
from bids_mrfseg.files import open_input
from bids_mrfseg.images.filters import smooth
from bids_mrfseg.registration.register import Registration
from bids_mrfseg.registration.template import brain_grid
from bids_mrfseg.registration.warp import FIELD_SPACING

_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_SIXTEENTH_SIGMA = 0.435  # gives the weights 1/16, 14/16 and 1/16


def write_transforms(registration: Registration, to_template: Path, from_template: Path) -> None:
    """Write the transforms that resample images to the template, and from it.

    ITK maps points the other way: `to_template` takes the template's points to the scan.
    """
    matrix = registration.matrix
    # A composite applies its last member first.
    _write([_affine(matrix), _field(registration.field)], to_template)
    _write([_field(registration.inverse), _affine(np.linalg.inv(matrix))], from_template)


def read_transforms(to_template: Path, from_template: Path) -> Registration:
    """The geometry of the registration that `write_transforms` wrote."""
    affine, field = _read(to_template, ("AffineTransform", "DisplacementFieldTransform"))
    inverse, _ = _read(from_template, ("DisplacementFieldTransform", "AffineTransform"))
    lps = from_matvec(np.reshape(affine.GetMatrix(), (3, 3)), affine.GetTranslation())
    there, back = (
        np.ascontiguousarray(
            (sitk.GetArrayFromImage(member.GetDisplacementField()) * np.diag(_TO_LPS)[:3]).T, "f4"
        )
        for member in (field, inverse)
    )
    return Registration(_TO_LPS @ lps @ _TO_LPS, there, back, False, True, {}, ())


def _read(path: Path, kinds: tuple[str, ...]) -> list[Any]:
    open_input(path).close()
    damaged = BadDataError(f"{path} is damaged. Run that scan again with --force.")
    try:
        whole = sitk.CompositeTransform(sitk.ReadTransform(str(path)))
        members = [whole.GetNthTransform(n) for n in range(whole.GetNumberOfTransforms())]
    except RuntimeError as error:
        raise damaged from error
    if tuple(member.GetName() for member in members) != kinds:
        raise damaged
    return members


def _affine(matrix: np.ndarray) -> sitk.Transform:
    lps = _TO_LPS @ matrix @ _TO_LPS
    return sitk.AffineTransform(lps[:3, :3].ravel().tolist(), lps[:3, 3].tolist())


def _field(field: np.ndarray) -> sitk.Transform:
    # We interpolate linearly, and nitransforms by cubics, which bulge by up to an eighth of the
    # second difference. Taking half of that off the nodes halves the greatest disagreement.
    vectors = np.ascontiguousarray(smooth(field, _SIXTEENTH_SIGMA).T * np.diag(_TO_LPS)[:3])
    image = sitk.GetImageFromArray(vectors, isVector=True)
    image.SetSpacing([FIELD_SPACING] * 3)
    image.SetOrigin((_TO_LPS @ brain_grid(FIELD_SPACING).affine)[:3, 3].tolist())
    image.SetDirection(_TO_LPS[:3, :3].ravel().tolist())
    return sitk.DisplacementFieldTransform(image)


def _write(members: list[sitk.Transform], path: Path) -> None:
    try:
        sitk.WriteTransform(sitk.CompositeTransform(members), str(path))
    except RuntimeError as error:
        raise InputOutputError(
            f"{path} could not be written. Check that its folder is writable and has space."
        ) from error
