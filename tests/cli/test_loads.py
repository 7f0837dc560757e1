"""`run --loads`, and the virtual camera that is configured from a calibration."""

import json

import numpy as np
import pytest

from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.detector import Detector
from artiq_pca.log.reader import LogReader
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.sim.traces import load_small_lab

# Differs from the default camera in every setting, and is dim enough to cause detection errors.
OTHER_CAMERA = {
    "camera.height_px": 50,
    "camera.width_px": 61,
    "simulation.rotation_deg": 4,
    "traps.dead": [[0, 0]],
    "simulation.camera": "qcmos",
    "simulation.photons": 14,
    "simulation.psf_sigma_px": 1.3,
}


@pytest.fixture(scope="module")
def data_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("lab")
    virtual_lab = VirtualLab(load_small_lab(OTHER_CAMERA, size=7), 0)
    virtual_lab.calibration().save(directory / "calibration.json")
    frames = np.array([virtual_lab.load() or virtual_lab.expose() for _ in range(24)], float)
    virtual_lab.atoms = False
    frames[3] = np.nan
    frames[5:17] = [virtual_lab.expose() for _ in range(12)]
    np.save(directory / "frames.npy", frames)
    np.save(directory / "cropped.npy", frames[:, :40])
    return directory


@pytest.fixture
def run(command, data_directory, tmp_path, monkeypatch):
    monkeypatch.chdir(data_directory)
    return lambda *flags: command(
        "run", *flags, "--target", "3x3", "--output", tmp_path / "log.hdf5", "--json"
    )


def test_each_frame_runs_one_cycle_even_if_invalid(run, tmp_path, caplog):
    status, out, _ = run("--loads", "frames.npy", "--calibration", "calibration.json", "--ideal")
    summary = json.loads(out)
    assert (status, summary["cycles"], summary["bad_frame"], summary["too_few_atoms"]) == (0, 24, 1, 12)
    assert summary["defect_free"] == summary["truly_defect_free"] == 11
    assert "Frame 3" in caplog.text and "12 of 24 frames show fewer atoms" in caplog.text
    assert "traps of calibration.json" in summary["lab"]
    detection = Detector(Calibration.load("calibration.json")).read(np.load("frames.npy")[0])
    with LogReader(tmp_path / "log.hdf5") as log:
        assert np.array_equal(log.read_signals()[0], detection.signals)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--loads", "frames.npy"), "--calibration"),
        (("--every", "2"), "--loads"),
        (("--loads", "cropped.npy", "--calibration", "calibration.json"), "wrong shape"),
        (("--loads", "frames.npy", "--calibration", "frames.npy"), "frames.npy"),
        (("--calibration", "calibration.json", "--array", "9x9"), "another array"),
    ],
)
def test_invalid_flags_exit_2_without_log(run, tmp_path, flags, message):
    status, out, err = run(*flags)
    assert (status, out) == (2, "") and message in err and not list(tmp_path.iterdir())


def test_virtual_camera_matches_calibration(data_directory):
    calibrated_camera = {
        "traps.dead": [[0, 0]],
        "camera.calibration_file": data_directory / "calibration.json",
    }
    calibration = Calibration.load(data_directory / "calibration.json")
    metrics = []
    for changes in (OTHER_CAMERA, calibrated_camera):
        virtual_lab = VirtualLab(load_small_lab(changes, size=7), 1)
        detector = Detector(calibration)
        atoms = []
        detections = []
        for _ in range(300):
            virtual_lab.load()
            atoms.append(virtual_lab.atoms.copy())
            detections.append(detector.read(frame := virtual_lab.expose()))
        atoms = np.array(atoms)
        signals = np.array([detection.signals for detection in detections], float)
        errors = np.mean(atoms != [detection.occupancy for detection in detections])
        metrics.append((frame.shape, signals[atoms].mean(), signals[~atoms].mean(), frame.mean(), errors))
    (shape, bright, dark, level, errors), calibrated_metrics = metrics
    assert calibrated_metrics[0] == shape == (50, 61)
    assert calibrated_metrics[1:4] == pytest.approx((bright, dark, level), abs=0.03 * float(bright))
    assert errors / 2 < calibrated_metrics[4] < 2 * errors
    assert np.allclose(virtual_lab.get_site_pixels()[tuple(calibration.indices.T)], calibration.sites)


def test_missing_calibration_uses_default_camera_and_warns(tmp_path, caplog):
    virtual_lab = VirtualLab(load_small_lab({"camera.calibration_file": tmp_path / "later.json"}))
    assert virtual_lab.frame_shape == (64, 64) and "later.json" in caplog.text


@pytest.mark.parametrize(
    ("camera", "flags", "min_success_rate"), [("scmos", ("--every", 2), 0.7), ("emccd", (), 0.2)]
)
def test_calibrated_real_frames_yield_defect_free_arrays(
    command, shared_data, tmp_path, camera, flags, min_success_rate
):
    files = sorted((shared_data / "two-cameras" / camera).glob("*.mat"))[:10]
    calibration = tmp_path / "c.json"
    assert command("calibrate", *files, *flags, "--output", calibration, "--json")[0] == 0
    arguments = ("--calibration", calibration, "--target", "6x6", "--output", tmp_path / "log.hdf5", "--json")
    summary = json.loads(command("run", "--loads", *files, *flags, *arguments, "--seed", 1)[1])
    assert summary["cycles"] == 100 and summary["truly_defect_free"] >= 100 * min_success_rate
