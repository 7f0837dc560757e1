"""Timing advice for synthetic maps whose true survival is known."""

import numpy as np
import pytest

from artiq_pca.experiments.scoring import MARGIN, MeasuredTimingMap, advise_timing

SCAN_FACTORS = np.array([0.5, 0.7, 1.0, 1.4, 2.0, 2.8])
T1 = 35 * SCAN_FACTORS
T2 = 30 * SCAN_FACTORS


def build_knee_curve(at_us, sharpness=16):
    return lambda time_us: 1 / (1 + (at_us / time_us) ** sharpness)


def simulate_scan(compute_survival, t1=T1, t2=T2, sweeps=("linear",), atom_count=2000, seed=None):
    """Simulate a scan. Without a `seed` the survival is exact, and only its error depends on `atom_count`."""
    survival = np.array(
        [[[compute_survival(a, b, sweep) for sweep in sweeps] for b in t2] for a in t1], float
    )
    if seed is not None:
        survival = np.random.default_rng(seed).binomial(atom_count, survival) / atom_count
    smoothed = (atom_count * survival + 0.5) / (atom_count + 1)
    played = np.add.outer(t1, t2)[..., None] + np.zeros(len(sweeps))
    error = np.sqrt(smoothed * (1 - smoothed) / atom_count)
    return MeasuredTimingMap(np.array(t1, float), np.array(t2, float), sweeps, survival, error, played)


@pytest.mark.parametrize("atom_count", [200, 2000])
def test_recommendation_is_fast_with_margin_from_knee(atom_count):
    def compute_survival(t1, t2, sweep=None):
        return 0.985 * build_knee_curve(20)(t1) * build_knee_curve(18)(t2)

    settings = [
        advise_timing(simulate_scan(compute_survival, atom_count=atom_count, seed=seed), 0.9).setting
        for seed in range(100)
    ]
    recommended = [setting for setting in settings if setting]
    assert len(recommended) >= 90
    assert all(compute_survival(t1 / MARGIN, t2 / MARGIN) > 0.96 for t1, t2, _ in recommended)
    assert np.median([t1 + t2 for t1, t2, _ in recommended]) <= 49 + 42


@pytest.mark.parametrize("survival", [0.0, 0.6])
def test_low_survival_suggests_slower_range(survival):
    advice = advise_timing(simulate_scan(lambda *_: survival), 0.9)
    assert advice.setting is None and "align the AOD" in advice.text
    assert "t1 from 98 to 588 us" in advice.text


def test_decreasing_low_survival_suggests_faster_range():
    advice = advise_timing(simulate_scan(lambda t1, t2, _: np.exp(-(t1 + t2) / 150)), 0.9)
    assert advice.setting is None and advice.next_ranges_us[0][0] < T1[0]


@pytest.mark.parametrize("rise", [build_knee_curve(65), lambda t2: 1 - 2.5 / t2, lambda t2: float(t2 > 80)])
def test_survival_rising_at_scan_edge_yields_no_setting(rise):
    advice = advise_timing(simulate_scan(lambda t1, t2, _: 0.999 * rise(t2)), 0.9)
    assert advice.setting is None and "still rising at the longest t2." in advice.text
    assert advice.next_ranges_us[0] == (T1[0], T1[-1]) and advice.next_ranges_us[1][1] > 2 * T2[-1]


def test_recommendation_ignores_duration_outlier():
    scan = simulate_scan(lambda *_: 0.995)
    scan.played_ms[3, 3] /= 2.5
    assert advise_timing(scan, 0.9).setting[:2] == (T1[1], T2[1])


def test_recommendation_avoids_resonance():
    advice = advise_timing(simulate_scan(lambda t1, t2, _: 0.5 if t2 == 30 else 0.995), 0.9)
    assert advice.setting.t2_us == 60


def test_recommendation_selects_fastest_sweep():
    def compute_survival(t1, t2, sweep):
        return 0.995 * build_knee_curve({"linear": 70, "minimum-jerk": 13}[sweep])(t2)

    setting = advise_timing(simulate_scan(compute_survival, sweeps=("linear", "minimum-jerk")), 0.9).setting
    assert (setting.sweep, setting.t2_us) == ("minimum-jerk", 30)


def test_coarse_scan_is_reported():
    advice = advise_timing(simulate_scan(lambda t1, t2, _: 0.998 * (min(t1, t2) > 10), [4, 30], [4, 30]), 0.9)
    assert advice.setting[:2] == (30, 30) and "too coarse in t1 and t2" in advice.text


def test_unmeasured_scan_yields_no_setting():
    assert advise_timing(simulate_scan(lambda *_: np.nan), 0.9).setting is None
