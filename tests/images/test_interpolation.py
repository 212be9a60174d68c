import numpy as np
import pytest
from scipy import ndimage

from bids_mrfseg.images.interpolation import pull


@pytest.mark.parametrize("shape", [(9, 12, 7), (1, 5, 2), (4, 1, 1)])
@pytest.mark.parametrize("outside", [None, -3.0])
def test_pull_matches_scipy(shape, outside):
    random = np.random.default_rng(0)
    sources, shift = random.random((2, *shape)), random.normal(size=(3, 6, 5, 8))
    matrix, steps = np.eye(4) + 0.2 * random.normal(size=(4, 4)), random.normal(size=(3, 3))
    points = np.tensordot(matrix[:3, :3], np.indices((6, 5, 8)), 1) + np.tensordot(steps, shift, 1)
    points += matrix[:3, 3, None, None, None]
    expected = np.array(
        [ndimage.map_coordinates(s, points, order=1, mode="nearest") for s in sources]
    )
    if outside is not None:
        beyond = [(p < -0.5) | (p > n - 0.5) for p, n in zip(points, shape, strict=True)]
        expected[:, np.any(beyond, axis=0)] = outside
    found = pull(sources, matrix, (6, 5, 8), shift, steps, outside=outside)
    np.testing.assert_allclose(found, expected, atol=1e-4)
