import numpy as np
import pytest

import artiq_pca
from artiq_pca import InputError, NotEnoughAtoms, Unplayable
from tests.planning.helpers import build_centred_target, draw_loads

TARGET = build_centred_target(4, 5, (7, 8))
(LOAD,) = draw_loads(TARGET, 1)


def copy_read_only(array):
    array = array.copy()
    array.setflags(write=False)
    return array


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        copy_read_only,
        np.ndarray.tolist,
        np.ma.array,
        lambda array: array.astype(float),
        lambda array: np.asfortranarray(array.astype(">i2")),
        lambda array: np.repeat(array, 2, axis=1)[:, ::2],
        lambda array: (array * np.uint8(255)).view(bool),  # as in a 1-bit Pillow image
    ],
)
@pytest.mark.parametrize("clear", [None, "all"])
def test_plan_is_independent_of_array_representation(convert, clear):
    plan = artiq_pca.plan(convert(LOAD), convert(TARGET), clear=clear, traps=convert(LOAD | ~LOAD))
    assert plan == artiq_pca.plan(LOAD, TARGET, clear=clear)


def test_plan_does_not_modify_or_alias_arguments():
    arrays = {"occupancy": LOAD, "target": TARGET, "clear": ~TARGET, "traps": TARGET | ~TARGET}
    arguments = {name: array.copy() for name, array in arrays.items()}
    plan = artiq_pca.plan(**arguments)
    before = plan.to_dict()
    for name, array in arguments.items():
        assert (array == arrays[name]).all()
        array ^= True
    assert plan.to_dict() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"occupancy": LOAD.ravel()}, r"`occupancy` has the shape \(56,\)"),
        ({"occupancy": np.empty((0, 3))}, r"shape \(0, 3\)"),
        ({"occupancy": [[1, 0], [1]]}, "differ in length"),
        ({"occupancy": LOAD * 3}, "has 3 at"),
        ({"occupancy": np.where(TARGET, np.nan, 1)}, r"has nan at \(1, 1\)"),
        ({"occupancy": LOAD.astype(str)}, "values of type"),
        ({"occupancy": np.ma.array(LOAD, mask=TARGET)}, "masked"),
        ({"occupancy": np.broadcast_to(True, (10**5, 10**5))}, "limit is 512"),
        ({"target": TARGET.T}, r"`target` has the shape \(8, 7\)"),
        ({"clear": TARGET}, r"\(1, 1\) is in both"),
        ({"clear": "insde"}, "Did you mean 'inside'"),
        ({"traps": ~TARGET}, r"needs an atom at \(1, 1\), where there is no trap"),
        ({"traps": TARGET}, "occupancy has an atom at"),
        ({"planner": "twopass"}, "Did you mean 'two-pass'"),
        ({"planner": print}, "by name"),
        ({"tones": 0}, "tones=0"),
        ({"tones": (2, 2.5)}, "not a count"),
        ({"hardware": "buss"}, "Did you mean 'bus'"),
        ({"t1_us": 35e-6}, "microseconds"),
        ({"t2_us": float("nan")}, "t2_us=nan"),
        ({"planner": "auto", "losses": {"per_transfr": 0.1}}, "per_transfer"),
        ({"planner": "auto", "losses": 0.1}, "losses"),
    ],
)
def test_invalid_argument_is_named_in_error(change, message):
    with pytest.raises(InputError, match=message):
        artiq_pca.plan(**{"occupancy": LOAD, "target": TARGET} | change)


def test_too_few_atoms_raises_not_enough_atoms():
    insufficient_load = np.roll(TARGET, 1, axis=0)
    insufficient_load[3, 3] = False
    with pytest.raises(NotEnoughAtoms, match="holds 19, and the target needs 20"):
        artiq_pca.plan(insufficient_load, TARGET)


@pytest.mark.parametrize("planner", ["pca", "two-pass", "direct", "auto"])
def test_satisfied_target_yields_empty_plan(planner):
    assert artiq_pca.plan(TARGET, TARGET, planner).to_dict()["steps"] == []
    assert artiq_pca.plan(LOAD, TARGET & False, planner).cost().time_us == 0


@pytest.mark.parametrize("planner", ["pca", "two-pass", "direct", "auto"])
def test_bus_planner_supports_single_hardware(planner):
    assert artiq_pca.plan(LOAD, TARGET, planner, hardware="single").hardware == "single"


def test_planner_is_rejected_on_insufficient_hardware():
    with pytest.raises(Unplayable, match="'tetris' needs 'line' hardware"):
        artiq_pca.plan(LOAD, TARGET, "tetris", hardware="bus")
