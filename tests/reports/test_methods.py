import re
from dataclasses import fields
from typing import Literal, get_args, get_origin

import pytest

from bids_mrfseg.model.spec import METHODS, Model
from bids_mrfseg.reports.methods import describe_methods

# The slices' axis is a fact of the scan, and not of the method.
CHOICES = {
    field.name: get_args(field.type) or (False, True)
    for field in fields(Model)
    if (get_origin(field.type) is Literal or field.type is bool) and field.name != "slice_axis"
}


def described(record, method, **changes):
    model = Model.named(method, **({"library": "akm.json"} if method == "akm" else {})).to_dict()
    record["Settings"]["Model"] = model = model | changes
    record["Fit"]["Values"] = "posteriors" if model["partial_volume"] == "none" else "fractions"
    record["Fit"]["Cerebellum"] = {}
    if model["cerebellum"] != "refit":
        del record["Fit"]["Cerebellum"]
    return describe_methods(record)


@pytest.mark.parametrize("method", METHODS)
def test_what_is_cited_is_listed(record, method):
    methods = described(record, method)
    cited = set(re.findall(r"[(;] ?([A-Z][a-z]+)[^();]* (\d{4})", methods.text))
    listed = {re.match(r"(\w+).*?\((\d{4})\)", entry).groups() for entry in methods.references}
    assert cited == listed
    assert f"“{method}”" in methods.text


@pytest.mark.parametrize("name", CHOICES)
def test_each_choice_of_a_part_has_words_of_its_own(record, name):
    of_auto = ("wm_lesions", "bright_outliers", "common_bias", "plateaus")
    method = "auto" if name in of_auto else "trimmed"
    texts = {described(record, method, **{name: choice}).text for choice in CHOICES[name]}
    assert len(texts) == len(CHOICES[name])
    assert "[" not in "".join(texts)


def test_a_part_that_has_no_words_is_named(record):
    assert "[annealing]" in described(record, "nem", inference="annealing").text


def test_parts_that_were_not_used_are_not_claimed(record):
    text = described(record, "gmm").text
    assert "No Markov random field" in text
    assert "No bias field" in text
    assert not re.search("priors|outliers|β|partial-volume|Jacobian|supplied", text)
    assert "maximum pseudolikelihood" in described(record, "potts").text
    assert "fixed at 0.3" in described(record, "nem").text


def test_given_masks_and_channels_are_as_they_were_used(record):
    record["Given"] |= {"BrainMask": True, "Lesion": True}
    record["Channels"] = {"Used": ["T2w"], "Missing": ["FLAIR"]}
    text = described(record, "auto").text
    assert all(words in text for words in ("mask was supplied", "lesion", "T2w"))
    assert not re.search("FLAIR|refined on the image", text)
