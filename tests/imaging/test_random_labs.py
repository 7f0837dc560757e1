"""Scenes from `random_scenes` that each exercise a special case of calibration. The benchmark runs more."""

import pytest

from tests.imaging.random_scenes import generate_trial

SEEDS = {
    "a triangular lattice with dim sites and a ghost": 5003,
    "a disc whose dim site is always full": 5008,
    "a dead outer row": 5012,
    "a disc that is nearly full": 5020,
    "nine sites that rarely load": 5027,
    "a saturated grid after rearrangement": 5028,
    "a faint picture of wide light spots": 5031,
    "a rarely loaded grid on fringes": 5050,
    "a Kagome lattice in one picture of the light": 5184,
    "a ring that lies near some lattice": 5237,
}


@pytest.mark.parametrize("case", SEEDS)
def test_difficult_scene_is_calibrated_correctly(case):
    trial = generate_trial(SEEDS[case])
    if trial.scene.camera == "emccd-detect":
        pytest.importorskip("emccd_detect")
    assert trial.evaluate_calibration() == ("right", "")
