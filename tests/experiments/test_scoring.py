import math
from types import SimpleNamespace

import numpy as np
import pytest

from artiq_pca.cycle.records import Outcome, RoundRecord
from artiq_pca.experiments.scoring import SettingScore, select_best_score
from artiq_pca.imaging.detection_result import DetectionResult
from artiq_pca.statistics import RunningProportion
from tests.cycle.images import make_image

SITES = np.arange(150).reshape(15, 10)
TARGET = SITES < 100
HALF = (SITES < 50) | ~TARGET


def build_round(occupancy, played_us=0.0, fault=""):
    detection = DetectionResult(np.zeros(SITES.shape, np.float32), occupancy, fault)
    return RoundRecord(
        make_image(detection), 0, 0.0, np.zeros((1, 4), np.int16) if played_us else None, played_us=played_us
    )


def build_score(losses, played_us):
    score = SettingScore(TARGET)
    for lost_count in losses:
        after = 100 - lost_count > SITES
        rounds = (
            build_round(~TARGET),
            build_round(HALF, played_us),
            build_round(after, 99.0),
            build_round(TARGET),
        )
        score.add_cycle(SimpleNamespace(outcome=Outcome.DEFECT_FREE, rounds=rounds))
    return score


def test_score_uses_only_first_round_of_moves():
    row = build_score([5, 5], 2000.0).to_row()
    assert (row["survival"], row["first_round_filling"], row["played_ms"]) == (0.9, 0.95, 2.0)


def test_score_ignores_moves_without_valid_following_image():
    score = SettingScore(TARGET)
    score.add_cycle(
        SimpleNamespace(
            outcome=Outcome.BAD_FRAME, rounds=(build_round(HALF, 1.0), build_round(~TARGET, fault="late"))
        )
    )
    score.add_cycle(SimpleNamespace(outcome=Outcome.FAILED, rounds=(build_round(HALF, 1.0),)))
    assert score.to_row()["cycles"] == 2 and math.isnan(score.to_row()["survival"])
    assert select_best_score([score]) is None


@pytest.mark.parametrize("cluster_size", [1, 10])
def test_proportion_error_matches_standard_deviation(cluster_size):
    rng = np.random.default_rng(1)
    proportions = [RunningProportion() for _ in range(300)]
    for proportion in proportions:
        for hits in cluster_size * rng.binomial(200 // cluster_size, 0.9, 30):
            proportion.add_shot(int(hits), 200)
    assert np.mean([s.error for s in proportions]) == pytest.approx(
        np.std([s.value for s in proportions]), rel=0.15
    )


def test_best_score_is_fastest_within_error():
    slow = build_score([2] * 20, 9000.0)
    equivalent = build_score([2] * 19 + [3], 4000.0)
    lossy = build_score([6] * 20, 1000.0)
    assert select_best_score([slow, equivalent, lossy]) == 1
    assert select_best_score([slow, lossy]) == 0
    assert select_best_score([slow, lossy], least_survival=0.97) is None
