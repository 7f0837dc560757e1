"""A tag reaches the intended image, wherever in its loop a kernel sets it."""

import re

import pytest

from artiq_pca.errors import InputError
from artiq_pca.experiments.shot_tags import ShotTags


def run_tag_script(script):
    """Return the tag of each logged image.

    A is assemble(), F a failed assemble(), R refill(), M measure() and C count(). A digit is
    tag("x", digit), with shot="current" after < and shot="next" after >.
    """
    tags = ShotTags()
    values = []
    for prefix, step in re.findall(r"([<>]?)(\w)", script):
        if step in "AFR":
            tags.require_unambiguous()
            values += [image_tags.get("x") for image_tags in tags.close()[1]]
            tags.begin_shot(same_atoms=step == "R")
            if step != "F":
                tags.record_ready()
        elif step in "MC":
            tags.record_image(is_logged=step == "M")
        else:
            tags.set("x", int(step), {"": "", "<": "current", ">": "next"}[prefix])
    return values + [image_tags.get("x") for image_tags in tags.close()[1]]


@pytest.mark.parametrize(
    ("script", "values"),
    [
        ("1AM 2AM 3AM", [1, 2, 3]),
        ("A1M A2M A3M", [1, 2, 3]),
        ("AM<1 AM<2 AM<3", [1, 2, 3]),
        ("AM >1AM >2AM", [None, 1, 2]),
        ("AM1", [1]),
        ("1AM 2CAM 3CAM", [1, 2, 3]),
        ("F1 A2M F3 A4M AM", [2, 4, None]),
        ("1 AM AM 2 AM AM", [1, 1, 2, 2]),
        ("1A 2AM 3AAAM", [2, 3]),
        ("AM1M AM2M", [1, 1, 2, 2]),
        ("A1M2M A3M4M", [1, 2, 3, 4]),
        ("A1M RM AM", [1, 1, None]),
        ("A1M R2M R3M", [1, 2, 3]),
        ("1AM 2RM 3RM", [1, 2, 3]),
        ("A 1AM 2AM", [1, 2]),
    ],
)
def test_tag_is_assigned_to_intended_image(script, values):
    assert run_tag_script(script) == values


@pytest.mark.parametrize(
    "script", ["AM 1AM", "AM1 RM2", "AC 1AM", "A0M 1AM", "AM1M2 AM", "F1 AM2 AM3", "AM AM 1AM", "AM<1 2AM"]
)
def test_ambiguous_tag_is_rejected(script):
    with pytest.raises(InputError, match=r'shot="current".*shot="next"'):
        run_tag_script(script)


def test_current_shot_tag_requires_open_shot():
    with pytest.raises(InputError, match="no shot is open"):
        run_tag_script("<1 AM")


@pytest.mark.parametrize(("name", "value"), [("x", float("nan")), ("x", "3"), ("", 1), (7, 1)])
def test_invalid_tag_is_rejected_immediately(name, value):
    with pytest.raises(InputError):
        ShotTags().set(name, value)
