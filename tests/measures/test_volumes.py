import numpy as np
import pytest

from bids_mrfseg.measures.plausibility import check_volumes
from bids_mrfseg.measures.volumes import VolumeRow, measure_volumes
from bids_mrfseg.tissue import Region


def by_key(rows):
    return {(row.region, row.tissue): row.volume_ml for row in rows}


def test_volumes_equal_a_sum_made_voxel_by_voxel():
    random = np.random.default_rng(0)
    regions = random.integers(0, 6, (7, 6, 5)).astype(np.uint8)
    lesion = random.random(regions.shape) < 0.1
    mask = (regions > 0) & ~lesion
    maps = random.dirichlet([1, 1, 1], regions.shape).astype(np.float32)
    names = {
        Region.CEREBRUM: ["cerebrum"],
        Region.BRAINSTEM: ["brainstem"],
        Region.CEREBELLUM_LEFT: ["cerebellum", "cerebellum_left"],
        Region.CEREBELLUM_RIGHT: ["cerebellum", "cerebellum_right"],
        Region.VERMIS: ["cerebellum", "cerebellum_vermis"],
    }
    expected = {("intracranial", "total"): 1500, ("brain", "lesion"): 0.5 * lesion.sum()}
    abnormal = mask & (random.random(regions.shape) < 0.2)
    expected["brain", "abnormal"] = 0.5 * abnormal.sum()
    for voxel in map(tuple, np.argwhere(mask)):
        for name in ["brain", *names[regions[voxel]]]:
            for tissue, fraction in zip(("GM", "WM", "CSF"), maps[voxel], strict=True):
                expected[name, tissue] = expected.get((name, tissue), 0) + 0.5 * float(fraction)

    rows = measure_volumes(maps[mask].T, mask, regions, 0.5, 1500, lesion, abnormal=abnormal)
    found = by_key(rows)
    assert found == pytest.approx(expected, abs=1e-3)


def test_a_region_out_of_view_is_zero_and_no_lesion_has_no_row():
    mask = np.ones((2, 2, 2), bool)
    found = by_key(measure_volumes(np.full((3, 8), 1 / 3), mask, mask.astype(np.uint8), 3, 24))
    assert found["cerebrum", "GM"] == 8
    assert found["cerebellum_vermis", "GM"] == 0
    assert ("brain", "lesion") not in found


def brain(gm, wm, csf, left, right):
    ml = {"cerebellum": left + right, "cerebellum_left": left, "cerebellum_right": right}
    rows = [VolumeRow("brain", *pair) for pair in (("GM", gm), ("WM", wm), ("CSF", csf))]
    return rows + [VolumeRow(name, tissue, ml[name] / 2) for name in ml for tissue in ("GM", "WM")]


@pytest.mark.parametrize(
    "volumes",
    [(700, 500, 250, 65, 66), (680, 270, 90, 52, 53), (480, 360, 520, 50, 48)],
    ids=["adult", "toddler", "very old"],
)
def test_people_of_any_age_are_plausible(volumes):
    assert check_volumes(brain(*volumes)) == []


@pytest.mark.parametrize(
    ("volumes", "words"),
    [
        ((200, 150, 80, 20, 20), "350 ml"),
        ((1000, 200, 250, 65, 65), "GM is 83%"),
        ((700, 500, 0, 65, 65), "CSF is 0.0%"),
        ((700, 500, 250, 20, 20), "cerebellum is 3.3%"),
        ((700, 500, 250, 40, 80), "differ by 67%"),
        ((0, 0, 0, 0, 0), "0 ml"),
    ],
)
def test_unlikely_volumes_are_flagged_with_the_figure(volumes, words):
    (flag,) = check_volumes(brain(*volumes))
    assert flag.name == "implausible_volumes"
    assert words in flag.message
