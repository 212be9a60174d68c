"""Smooth warps that carry one anatomy to every visit: cubic B-splines with a bending energy.

As in `affine.py`, all visits step towards their mean at once, so the warps sum to nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.interpolate import BSpline

from bids_mrfseg.longitudinal.space import Space

_KNOT_MM = 4.0
# Against the squared difference of images whose WM is 1. A brain then follows waves of 8 mm.
_STIFFNESS = 0.002
_SOLVER_STEPS = 10
_SPLINE = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)


@dataclass(frozen=True)
class Splines:
    """A warp is (3, *shape) float32: each knot's shift in mm."""

    box: Space

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(size) + 4 for size in (self.box.high - self.box.low) // _KNOT_MM)

    def shift(self, warp: np.ndarray, space: Space) -> np.ndarray:
        return _along_axes(warp, self._bases(space))

    def jacobian(self, warp: np.ndarray, space: Space, mask: np.ndarray) -> np.ndarray:
        """The determinant, packed by the mask."""
        places = np.flatnonzero(mask)
        rows = [
            _along_axes(warp, self._bases(space, axis)).reshape(3, -1).take(places, axis=1)
            for axis in range(3)
        ]
        for axis, row in enumerate(rows):
            row[axis] += 1
        (a, b, c), (d, e, f), (g, h, i) = rows
        return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)

    def pooled(self, values: np.ndarray, space: Space) -> np.ndarray:
        """A stack of maps as means about each knot: the transpose of `shift`, but for a factor."""
        share = np.float32(space.spacing / _KNOT_MM)
        return _along_axes(values, [share * basis.T for basis in self._bases(space)])

    def solved(
        self, warp: np.ndarray, curvature: np.ndarray, force: np.ndarray, stiffer: float = 1
    ) -> np.ndarray:
        """A Gauss-Newton step. `curvature` (3, 3, *shape) and `force` are the images'."""
        bending = np.float32(stiffer) * self._bending
        usual = np.float32(np.trace(curvature).mean() / 3 + 1e-9)

        def applied(step: np.ndarray) -> np.ndarray:
            return np.einsum("ij...,j...->i...", curvature, step) + self._filtered(step, bending)

        # Conjugate gradients, with the answer for one curvature everywhere as the guide.
        step, left = np.zeros_like(warp), force - self._filtered(warp, bending)
        direction, product = np.zeros_like(warp), 1.0
        for _ in range(_SOLVER_STEPS):
            guided = self._filtered(left, 1 / (usual + bending))
            product, before = float(np.vdot(left, guided)), product
            if not product > 0:
                break
            direction = guided + np.float32(product / before) * direction
            pushed = applied(direction)
            length = np.float32(product / float(np.vdot(direction, pushed)))
            step += length * direction
            left -= length * pushed
        return warp + step

    def _bases(self, space: Space, derived: int | None = None) -> list[np.ndarray]:
        """For each axis, (voxels, knots). Along the axis `derived`, the slope in each mm."""
        bases = []
        for axis, size in enumerate(self.shape):
            away = (
                (space.along(axis)[:, None] - self.box.low[axis]) / _KNOT_MM + 1 - np.arange(size)
            )
            basis = _SPLINE(away, 1) / _KNOT_MM if axis == derived else _SPLINE(away)
            bases.append(np.nan_to_num(basis).astype(np.float32))
        return bases

    @cached_property
    def _cosines(self) -> list[np.ndarray]:
        return [
            fft.dct(np.eye(size, dtype=np.float32), norm="ortho", axis=0) for size in self.shape
        ]

    @cached_property
    def _bending(self) -> np.ndarray:
        """The energy of each product of cosines, which are the Laplacian's own vectors."""
        waves = np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in self.shape))
        return np.asarray(_STIFFNESS * (sum(waves) / _KNOT_MM**2) ** 2, np.float32)

    def _filtered(self, warp: np.ndarray, gains: np.ndarray) -> np.ndarray:
        spectrum = _along_axes(warp, self._cosines) * gains
        return _along_axes(spectrum, [cosines.T for cosines in self._cosines])


def _along_axes(stack: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Multiply a (n, x, y, z) stack by a (new, old) matrix along each of its last three axes."""
    x, y, z = matrices

    def along_x(array: np.ndarray) -> np.ndarray:
        return (x @ array.reshape(*array.shape[:2], -1)).reshape(len(array), -1, *array.shape[2:])

    def along_y_and_z(array: np.ndarray) -> np.ndarray:
        return y @ (array.reshape(-1, array.shape[-1]) @ z.T).reshape(*array.shape[:-1], -1)

    grows = len(x) > x.shape[1]
    return along_x(along_y_and_z(stack)) if grows else along_y_and_z(along_x(stack))
