from itertools import product

import numpy as np
from scipy import ndimage

from bids_mrfseg.model.intensity.denoising import denoise


def slow_denoise(image, known, noise):
    tap = np.exp(-0.5 / 0.55**2)
    guide = image.astype(float)
    for axis in range(3):
        guide = ndimage.correlate1d(guide, np.array([tap, 1, tap]) / (1 + 2 * tap), axis)
    patch = ndimage.generate_binary_structure(3, 1) * 0.7 / 6
    patch[1, 1, 1] = 0.3
    total, weights = 0, 0
    for step in product((-1, 0, 1), repeat=3):
        squares = (guide - np.roll(guide, step, (0, 1, 2))) ** 2
        weight = np.exp(-ndimage.correlate(squares, patch) / (0.85 * noise) ** 2)
        weight *= np.roll(known, step, (0, 1, 2))
        total, weights = total + weight * np.roll(image, step, (0, 1, 2)), weights + weight
    return total[known] / weights[known]


def test_the_kernel_agrees_with_the_plain_formula_and_keeps_an_edge():
    rng = np.random.default_rng(0)
    clean = np.where(np.arange(20) < 10, 0.6, 1.0) * np.ones((16, 18, 20))
    known = np.pad(rng.random((10, 12, 14)) < 0.99, 3)
    image = (rng.normal(clean, 0.05) * known).astype(np.float32)
    smooth, noise = denoise(image[None], known[None], (1.0, 1.0, 1.0))
    np.testing.assert_allclose(smooth[0][known], slow_denoise(image, known, noise[0]), atol=1e-4)
    beside_edge = known & np.isin(np.arange(20), (9, 10))
    assert np.std((smooth[0] - clean)[beside_edge]) < 0.04
