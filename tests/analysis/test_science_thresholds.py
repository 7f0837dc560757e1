import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from artiq_pca import InputError, load_lab
from artiq_pca.cycle.records import MeasurementRecord
from artiq_pca.experiments.live_views import SurvivalCurves
from artiq_pca.log.writer import LogWriter
from artiq_pca.sim.runner import VirtualRun
from artiq_pca_analysis import bit_strings, fit_lifetime, load, survival
from tests.analysis.logs import SEED, SMALL_LAB, TWO_SPECIES_LAB
from tests.cycle.images import make_image

# The atoms' signal in the science image, relative to the assembly's. At gain 2 every atom is lost.
GAINS = (0.02, 0.3, 1.0, 2.0)
SHOTS_PER_GAIN = 6


def simulate_gain_scan(path, changes, gains):
    """Log a scan whose science images repeat the last assembly image, with dimmer atoms of species 1."""
    lab = load_lab(changes=changes | {"simulation.photons": 300.0})
    virtual = VirtualRun(lab, SEED)
    random = np.random.default_rng(SEED)
    records = []
    for shot, gain in enumerate(gains * SHOTS_PER_GAIN):
        record = virtual.run_cycle(shot)
        exposures = record.rounds[-1].image.exposures
        detection, timeline_s = exposures[0]
        atoms = detection.occupancy
        noise = random.normal(0, detection.signals[~atoms].std(), atoms.shape)
        signals = (detection.signals * atoms * gain * (gain < 2) + noise).astype(np.float32)
        science = replace(detection, signals=signals, occupancy=signals > detection.signals[atoms].mean() / 2)
        others = [exposure.detection for exposure in exposures[1:]]
        measurement = MeasurementRecord(make_image(science, *others, timeline_s=timeline_s + gain))
        records.append(replace(record, tags={"gain": gain}, measurements=(measurement,)))
    with LogWriter(path, lab) as log:
        for record in records:
            log.append(record)
    return lab, records, path


@pytest.fixture(scope="module")
def gain_scan(tmp_path_factory):
    return simulate_gain_scan(tmp_path_factory.mktemp("gain") / "log.hdf5", SMALL_LAB, GAINS)


def test_survival_distinguishes_dim_atoms_from_lost_atoms(gain_scan):
    table = survival(load(gain_scan[2]), "gain")
    assert table["survival"].tolist() == pytest.approx([np.nan, 1, 1, 0], nan_ok=True)
    assert table["shots"].tolist() == [0, 6, 6, 6]
    assert table["refitted"].tolist() == [0, 6, 0, 0]
    assert table["unresolved"].tolist() == [6, 0, 0, 0]


def test_every_result_uses_refitted_thresholds(gain_scan):
    _, records, path = gain_scan
    data = load(path)
    expected = records[1].rounds[-1].image.occupancy
    assert np.array_equal(data.occupancy(1, science=True)[0], expected)
    assert data.measurements["atoms"][:2].tolist() == pytest.approx([np.nan, expected.sum()], nan_ok=True)
    with pytest.raises(InputError, match="no threshold separates"):
        data.occupancy(0, science=True)
    with pytest.raises(InputError, match="6 science images have refitted thresholds"):
        survival(data, corrected=True)
    strings = bit_strings(data).query("gain < 2")
    assert set(strings["gain"]) == {0.3, 1.0}
    assert strings["bits"].tolist() == strings["before"].tolist()
    table = survival(data, "gain")
    fit = fit_lifetime(data)
    assert (fit.atoms, fit.atoms_lost) == (table["atoms"].sum(), table["atoms"].iloc[-1])


def test_command_reports_threshold_changes(analyze, gain_scan, tmp_path):
    path = gain_scan[2]
    text = analyze(path, "--csv", tmp_path, "--findings")[1]
    assert "thresholds refitted for 6 shots" in text
    assert "none: the peaks of 6 shots overlap" in text
    assert "6 of 24 science images give no survival" in " ".join(text.split())
    thresholds = pd.read_csv(tmp_path / "measurements.csv")["thresholds"]
    assert thresholds[:4].tolist() == ["unresolved", "refitted", "calibrated", "calibrated"]
    assert [row["survival"] for row in json.loads(analyze(path, "--json")[1])["survival"]] == [None, 1, 1, 0]


def test_live_curve_uses_refitted_thresholds(gain_scan):
    lab, records, _ = gain_scan
    curves = SurvivalCurves(lab, 1)
    for record in records:
        curves.add_cycle(record, lab.setup.target_species)
        view = curves.build_view()
    (curve,) = view["curves"]
    assert curve["values"] == pytest.approx(GAINS[1:])
    assert curve["survival"].tolist() == [1, 1, 0]
    assert "refitted for 6; 6 with overlapping peaks" in view["caption"]


def test_each_species_is_checked_separately(tmp_path):
    data = load(simulate_gain_scan(tmp_path / "log.hdf5", TWO_SPECIES_LAB, GAINS[:2])[2])
    table = survival(data, "gain")
    assert table["survival"].tolist() == pytest.approx([np.nan, 1, 1, 1], nan_ok=True)
    assert table["refitted"].tolist() == [0, 6, 0, 0]
    assert data.measurements["on_target_1"].sum() == table["survivors"][1]
