"""Stored files load completely in every later release. Never rewrite these files or these values."""

import json
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest

from artiq_pca import load_lab
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.detector import Detector
from artiq_pca.log.reader import LogReader
from artiq_pca_analysis import fit_losses, load, survival

FORMAT_1 = Path(__file__).parent / "fixtures" / "format-1"


def assert_contains_settings(settings, stored):
    for key, value in stored.items():
        if isinstance(value, dict):
            assert_contains_settings(settings[key], value)
        elif key != "format_version":
            assert settings[key] == value, key


def test_format_1_lab_file_preserves_every_value():
    lab = load_lab(FORMAT_1 / "lab.toml")
    assert_contains_settings(lab.to_dict(), tomllib.loads((FORMAT_1 / "lab.toml").read_text("utf-8")))
    target, clear = lab.target_grids()
    assert (lab.t1_us, lab.traps.grid().sum(), target.sum(), np.argwhere(clear).tolist()) == (
        40,
        41,
        8,
        [[2, 3]],
    )


def test_format_1_log_loads_completely():
    with LogReader(FORMAT_1 / "log.hdf5") as log:
        assert (
            log.lab.to_dict() == load_lab(FORMAT_1 / "lab.toml", changes={"cycle.tracking": False}).to_dict()
        )
        assert np.array_equal(log.read_tracked(), log.read_species())
        assert (log.run["seed"], log.end_reason, len(log.cycles), len(log.rounds)) == (1, "finished", 8, 18)
        assert (log.rounds["transfers"].sum(), log.rounds["nominal_us"].sum()) == (78, 4210)
        assert (log.read_occupancy().sum(), log.read_frame(0).sum()) == (387, 2381909)
        assert log.read_signals().sum(dtype=float) == pytest.approx(1403787.76)
        assert Calibration.from_json(log.calibration_jsons[0]).array_shape == (6, 7)
    data = load(FORMAT_1 / "log.hdf5")
    assert (data.summary.defect_free, fit_losses(data).atoms_lost) == (8, 3)


def test_format_1_calibration_yields_same_signals():
    calibration = Calibration.load(FORMAT_1 / "calibration.json")
    with LogReader(FORMAT_1 / "log.hdf5") as log:
        detection = Detector(calibration).read(log.read_frame(0))
        assert np.array_equal(detection.occupancy, log.read_occupancy()[0])
    assert detection.signals.sum() == pytest.approx(63248.26, rel=1e-5)
    assert calibration.sites[0] == pytest.approx([11.499, 11.492])


def test_format_2_log_loads_completely():
    path = FORMAT_1.with_name("format-2") / "log.hdf5"
    with LogReader(path) as log:
        assert (len(log.cycles), len(log.rounds), log.read_occupancy().sum()) == (8, 15, 166)
        assert log.lab.geometry.positions_um[6].tolist() == [4.33, 7.5]
        assert np.bincount(log.rounds["loading"]).tolist() == [8, 5, 2]
        assert (log.rounds["transfers"].sum(), log.rounds["distance"].sum()) == (30, pytest.approx(20.226909))
        assert sum(plan.cost().distance for plan in log.read_plans(range(15))) == pytest.approx(20.226909)
        assert (log.get_target(14).name, np.flatnonzero(log.get_target(14).species).tolist()) == (
            "line",
            [11, 12, 13],
        )
        assert (log.read_occupancy(science=True).sum(), log.read_frame(0, science=True).sum()) == (
            77,
            1637832,
        )
        assert log.read_signals(science=True).sum(dtype=float) == pytest.approx(275058.53)
        assert log.measurements["fault"][2] == b"stale frame" and log.tags[6].item() == (5, 1, b"pulse", 2.5)
        assert len(Calibration.from_json(log.calibration_jsons[0]).sites) == 25
    assert survival(load(path), "hold")["survivors"].tolist() == [21, 15, 5, 5]


@pytest.mark.parametrize(
    ("name", "species_sums", "planned_atoms", "aods", "atoms_lost"),
    [
        ("two-species", (250, 120), 190, 1, [1, 0]),
        ("four-aods", (255, 88), 255, 4, [5]),
        ("chain", (154, 62), 138, 1, [0]),
    ],
)
def test_format_2_log_loads_completely_for_each_lab_type(name, species_sums, planned_atoms, aods, atoms_lost):
    path = FORMAT_1.with_name("format-2") / f"{name}.hdf5"
    with LogReader(path) as log, h5py.File(path) as file:
        assert_contains_settings(log.lab.to_dict(), json.loads(file["lab"][()]))
        assert (log.read_species().sum(), log.read_species(science=True).sum()) == species_sums
        plans = log.read_plans(range(len(log.rounds)))
        assert (sum(plan.final.sum() for plan in plans), max(plan.aods for plan in plans)) == (
            planned_atoms,
            aods,
        )
    data = load(path)
    assert (data.summary.defect_free, data.summary.measurements) == (4, 4)
    assert [fit_losses(species_data).atoms_lost for species_data in data.species or [data]] == atoms_lost


def test_two_species_log_has_calibration_and_frames_per_species():
    path = FORMAT_1.with_name("format-2") / "two-species.hdf5"
    with LogReader(path) as log:
        calibrations = map(Calibration.from_json, log.calibration_jsons)
    for view, calibration, pixel_sum in zip(
        load(path).species, calibrations, (1623421, 1604312), strict=True
    ):
        frame = view.frames(0)[0]
        detection = Detector(calibration).read(frame)
        assert frame.sum() == pixel_sum and np.array_equal(detection.occupancy, view.occupancy(0)[0])
        assert detection.signals == pytest.approx(view.signals(0)[0], abs=0.1)


def test_format_3_log_loads_completely():
    path = FORMAT_1.with_name("format-3") / "log.hdf5"
    with LogReader(path) as log:
        assert log.lab.cycle.tracking and len(log.rounds) == 17
        assert (log.read_species().sum(), log.read_tracked().sum()) == (326, 323)
        assert sum(plan.final.sum() for plan in log.read_plans(range(17))) == 323
        assert (log.read_species(science=True).sum(), log.rounds["applied_gain"].sum()) == (155, 17)
    data = load(path)
    assert (data.summary.defect_free, fit_losses(data).atoms_lost) == (8, 2)
