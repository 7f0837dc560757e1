import numpy as np
import pytest

from artiq_pca.imaging.science_thresholds import (
    AssemblyStatistics,
    ScienceImages,
    ThresholdStatus,
    fit_thresholds,
)

SITE_COUNT = 49
ATOM_COUNT = 20


def classify_images(photons, gain, survival, *, background=15, shots=40, atom_count=ATOM_COUNT, emccd=False):
    """Return the status, the measured survival and the true survival of one group of synthetic images.

    `gain` scales the atoms' light in the science images, and `background` replaces the assembly's 15 photons.
    """
    random = np.random.default_rng(1)
    brightness = photons * random.normal(1, 0.1, SITE_COUNT)
    thresholds = 0.4 * brightness

    def simulate_signals(mean_photons):
        counts = random.poisson(mean_photons)
        return (random.gamma(counts) if emccd else counts) + random.normal(-15, 0.5, counts.shape)

    statistics = AssemblyStatistics(1, np.ones(SITE_COUNT, bool))
    signals = simulate_signals(brightness * (random.random((80, SITE_COUNT)) < 0.5) + 15)
    statistics.add_images(signals, signals > thresholds)
    reference = statistics.estimate_peaks()
    before = np.tile(np.arange(SITE_COUNT) < atom_count, (shots, 1))
    after = before & (random.random(before.shape) < survival)
    signals = simulate_signals(gain * brightness * after + background)
    group_indices = np.zeros(shots, int)
    fit = fit_thresholds(
        ScienceImages(signals, signals > thresholds, before, ~before), group_indices, reference
    )
    occupancy = fit.select_rows(group_indices).classify_sites(signals, signals > thresholds, reference)
    return fit.status[0], occupancy[before].mean(), after[before].mean()


@pytest.mark.parametrize("atom_count", [ATOM_COUNT, SITE_COUNT], ids=["empty sites", "no empty site"])
@pytest.mark.parametrize("survival", [0.05, 0.5, 1.0])
def test_dim_images_are_refitted(survival, atom_count):
    status, measured, expected = classify_images(150, 0.3, survival, atom_count=atom_count)
    assert status == ThresholdStatus.REFITTED
    assert measured == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("survival", [0.0, 0.5, 1.0])
def test_background_above_threshold_is_refitted(survival):
    status, measured, expected = classify_images(150, 2.0, survival, background=100)
    assert status == ThresholdStatus.REFITTED
    assert measured == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(("photons", "emccd"), [(150, False), (35, True)])
@pytest.mark.parametrize("shots", [1, 400])
@pytest.mark.parametrize("survival", [0.0, 0.05, 0.5, 1.0])
def test_loss_keeps_calibrated_thresholds(survival, shots, photons, emccd):
    status = classify_images(photons, 1.0, survival, shots=shots, emccd=emccd)[0]
    assert status == ThresholdStatus.CALIBRATED


@pytest.mark.parametrize("gain", [0.03, 0.08])
@pytest.mark.parametrize("survival", [0.5, 1.0])
def test_overlapping_peaks_are_unresolved(survival, gain):
    assert classify_images(150, gain, survival)[0] == ThresholdStatus.UNRESOLVED
