"""Given colours are kept, and the others can be told apart."""

import pytest
from PIL import ImageColor
from scipy.spatial.distance import cdist, pdist

from bids_mrfseg.anatomy.structures.colours import FREESURFER, label_colours
from bids_mrfseg.anatomy.structures.names import NAMES


def points(colours):
    return [ImageColor.getrgb(colour) for colour in colours]


def test_the_labels_that_freesurfer_lacks_stand_out_from_its_own():
    colours = label_colours(NAMES, FREESURFER)
    ours = points(colours.pop(number) for number in (91, 92, 630, 631, 632))
    assert colours.items() <= FREESURFER.items()
    assert min(pdist(ours).min(), cdist(ours, points(colours.values())).min()) > 80


@pytest.mark.parametrize(("count", "apart"), [(34, 70), (1000, 20)])
def test_an_atlas_of_any_size_has_no_two_colours_alike_and_none_black(count, apart):
    colours = label_colours(range(1, count + 1), {})
    assert pdist([(0, 0, 0), *points(colours.values())]).min() > apart


def test_a_given_colour_is_kept_and_an_unreadable_one_replaced():
    colours = label_colours([1, 2, 3, 4], {1: "#CCFF00", 2: " b8e600", 3: "n/a", 9: "#000000"})
    assert list(colours) == [1, 2, 3, 4]
    assert (colours[1], colours[2]) == ("#ccff00", "#b8e600")
    assert len(set(points(colours.values()))) == 4
