"""The calibration file, the detector, drift, and the three-image method."""

import json
from dataclasses import replace

import numpy as np
import pytest

from artiq_pca import load_lab
from artiq_pca.errors import InputError
from artiq_pca.imaging import detector as detector_module
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.calibration.calibrate import calibrate, calibrate_known_sites
from artiq_pca.imaging.detector import Detector
from artiq_pca.imaging.drift import DriftTracker
from artiq_pca.imaging.fidelity import three_image_fidelity
from artiq_pca.jit import COMPILED
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.imaging.emccd import compare_with_box_sum
from tests.imaging.scenes import Scene, build_grid, build_pattern, detect_occupancies


def test_saved_calibration_gives_identical_signals(calibration, scene, tmp_path):
    path = tmp_path / "a calibration é"
    frame = scene.acquire_frames(1)[0][0]
    calibration.save(path)
    path.write_text(path.read_text(), encoding="utf-16")
    signals = Detector(Calibration.load(path)).read(frame).signals
    assert (signals == Detector(calibration).read(frame).signals).all()
    with pytest.raises(InputError, match="exists"):
        calibration.save(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "newer"),
        ({"format": "other"}, "not an artiq-pca calibration"),
        ({"frame_shape": [10, 10]}, "'sites'.*out of range"),
        ({"array_shape": [10**6, 10**6]}, "'array_shape'"),
        ({"indices": [[0, 0]] * 24}, "one place"),
        ({"thresholds": [1.0]}, "'thresholds' has the wrong size"),
        ({"thresholds": [float("nan")] * 24}, "not a number"),
        ({"bad_pixels": [10**9]}, "'bad_pixels'"),
        ({"weights": {"dtype": "<f2", "shape": [24, 10**6, 10**6], "zlib_base64": ""}}, "claims"),
        ({"weights": {"dtype": "<f2", "shape": [24, 3, 3], "zlib_base64": "AAAA"}}, "'weights'"),
    ],
)
def test_corrupt_or_newer_file_raises_specific_error(calibration, change, message):
    with pytest.raises(InputError, match=message):
        Calibration.from_json(json.dumps(json.loads(calibration.to_json()) | change))


def test_missing_or_mistyped_key_raises_input_error(calibration):
    document = json.loads(calibration.to_json())
    with pytest.raises(InputError, match="damaged"):
        Calibration.from_json(calibration.to_json()[:500])
    for key in document.keys() - {"notes"}:
        without = {name: value for name, value in document.items() if name != key}
        for damaged in (without, *(without | {key: value} for value in ("x", {}, [[[[1]]]]))):
            with pytest.raises(InputError):
                Calibration.from_json(json.dumps(damaged))


def test_check_matches_lab_rejects_other_array_or_region(calibration):
    lab = load_lab(None, {"traps.rows": 4, "traps.columns": 6, "target.pattern": "2x2"})
    calibration.check_matches_lab(lab)
    with pytest.raises(InputError, match=r"another array: 4x6.*6x4.*--swap-axes"):
        calibration.check_matches_lab(lab.replace({"traps.rows": 6, "traps.columns": 4}))
    with pytest.raises(InputError, match="another camera region"):
        calibration.check_matches_lab(lab.replace({"camera.height_px": 300, "camera.width_px": 300}))


def test_apply_orientation_reindexes_occupancy(calibration, scene):
    (frame,), atoms = scene.acquire_frames(1)
    reoriented = calibration.apply_orientation(swap_axes=True, flip_rows=True)
    assert (Detector(reoriented).read(frame).occupancy == atoms.reshape(4, 6).T[::-1]).all()
    assert reoriented.indices.tolist() == np.argwhere(np.ones((6, 4))).tolist()


@pytest.fixture(params=["compiled", "sparse matrix"] if COMPILED else ["sparse matrix"])
def detector(request, calibration, monkeypatch):
    monkeypatch.setattr(detector_module, "COMPILED", request.param == "compiled")
    return Detector(calibration)


@pytest.mark.parametrize("case", ["whole", "rounded otherwise", "too many for 32 bits"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int32", "float32"])
def test_detector_matches_filter_bitwise_at_edges_and_extremes(calibration, case, dtype):
    rng = np.random.default_rng(0)
    old = calibration.filter
    weights = {
        "whole": old.weights,
        "rounded otherwise": old.weights * np.float16(1.1),
        "too many for 32 bits": np.full((24, 40, 40), 1023, np.float16),
    }[case]
    corners = np.vstack([[-3, -3], old.corners[1:-1], np.subtract(calibration.frame_shape, 4)])
    changed = replace(calibration, filter=replace(old, weights=weights, corners=corners))
    max_value = 255 if dtype == "uint8" else 65535
    frame = rng.choice([0, 1, *range(max_value - 9, max_value + 1)], calibration.frame_shape).astype(dtype)
    expected = changed.filter.apply(frame[None]).astype(np.float32)
    assert np.array_equal(Detector(changed).read(frame).signals.reshape(1, -1), expected)


@pytest.mark.parametrize("dtype", ["uint16", ">u2", "int64"])
def test_detector_signals_are_independent_of_frame_offset(detector, calibration, scene, dtype):
    frames, atoms = scene.acquire_frames(1)
    changed = np.asfortranarray(frames[0] + 500).astype(dtype)
    changed.flat[calibration.filter.offset_pixels[0, 0]] = 60000  # a cosmic ray
    reading = detector.read(changed)
    assert (reading.occupancy.ravel() == atoms[0]).all()
    assert reading.signals.ravel() == pytest.approx(calibration.filter.apply(changed[None])[0], abs=1e-3)
    assert reading.signals.ravel() == pytest.approx(calibration.filter.apply(frames)[0], abs=4)


def test_invalid_frame_sets_error_and_empty_occupancy(detector, scene):
    frame = scene.acquire_frames(1)[0][0]
    with_nan = frame.astype(float)
    mostly_saturated = np.full_like(frame, 4095)
    with_nan[0, 0] = np.nan
    mostly_saturated[:5] = 200
    for bad, message in (
        (frame.T, "wrong shape"),
        (None, "NoneType"),
        (frame.astype(str), "not an array of numbers"),
        (with_nan, "NaN"),
        (np.full_like(frame, 65535), "saturated"),
        (mostly_saturated, "saturated"),
        (np.zeros_like(frame), "blank"),
        (np.full_like(frame, 200), "blank"),
    ):
        reading = detector.read(bad)
        assert message in reading.fault
        assert not reading.occupancy.any()


def test_empty_frame_of_noiseless_camera_is_valid():
    scene = Scene(build_grid(3, 3), camera="noiseless")
    calibration = calibrate_known_sites(scene.acquire_frames(32)[0], scene.sites.reshape(3, 3, 2))
    assert not detect_occupancies(calibration, scene.expose(np.zeros((1, 9)))).any()
    assert "saturated" in Detector(calibration).read(np.full(scene.shape, 65535, np.uint16)).fault


@pytest.mark.parametrize(("pitch", "sigma", "photons", "factor"), [(8, 1.3, 20, 1), (4, 2, 400, 5)])
def test_filter_has_fewer_errors_than_box_sum_on_external_simulator(pitch, sigma, photons, factor):
    pytest.importorskip("emccd_detect")
    filter_errors, box, _ = compare_with_box_sum(pitch, sigma, photons, frames=50)
    assert factor * filter_errors < box
    assert box > 80


@pytest.mark.parametrize(
    ("case", "expected_text"), [("shift", "moved by +"), ("fade", "signal"), ("glow", "empty sites")]
)
def test_drift_warns_before_errors_rise(case, expected_text):
    scene = Scene(build_grid(10, 10), camera="emccd", photons=70, stray_light=0.05)
    calibration = calibrate(scene.acquire_frames(60)[0])
    detector = Detector(calibration)
    tracker = DriftTracker(calibration)
    errors = []
    drifts = []
    for progress in np.append(np.zeros(40), np.linspace(0, 1, 200)):
        scene.photons = 70 * (1 - 0.7 * progress * (case == "fade"))
        if case == "glow":
            scene.glow = scene.render_spots(scene.sites, 25 * progress)
        else:
            scene.glow = 0.0
        atoms = scene.load(1)
        (frame,) = scene.expose(atoms, np.array([3.5, -2.5]) * progress * (case == "shift"))
        reading = detector.read(frame)
        errors.append((reading.occupancy.ravel() != atoms[0]).sum())
        drifts.append(tracker.update(frame, reading))
    first = next(index for index, drift in enumerate(drifts) if drift.warning)
    assert first > 40
    assert expected_text in drifts[first].warning
    assert sum(errors[first - 20 : first]) <= 1 < 100 < sum(errors[-20:])


def test_drift_measures_a_known_shift_and_skips_bad_frames(calibration, scene):
    detector = Detector(calibration)
    tracker = DriftTracker(calibration)
    for frame in [*scene.expose(scene.load(60), (0.3, -0.2)), np.zeros((3, 3))]:
        drift = tracker.update(frame, detector.read(frame))
    assert (drift.row_shift_px, drift.column_shift_px) == pytest.approx((0.3, -0.2), abs=0.04)
    assert (drift.bright_signal, drift.dark_signal) == pytest.approx((400, 0), abs=20)


def test_listed_traps_support_detection_drift_and_fidelity():
    scene = Scene(9 * build_pattern("ring", 8), photons=200)
    calibration = calibrate_known_sites(scene.acquire_frames(40)[0], scene.sites)
    detector = Detector(calibration)
    tracker = DriftTracker(calibration)
    atoms = scene.load(30).repeat(3, axis=0)
    frames = scene.expose(atoms, (0.3, 0.0))
    readings = [detector.read(frame) for frame in frames]
    assert np.array_equal([reading.occupancy for reading in readings], atoms)
    drifts = [tracker.update(frame, reading) for frame, reading in zip(frames, readings, strict=True)]
    assert drifts[-1].row_shift_px == pytest.approx(0.3, abs=0.05)
    assert three_image_fidelity([reading.occupancy for reading in readings]).survival.value > 0.999


def test_three_image_intervals_cover_known_rates():
    rng = np.random.default_rng(0)
    covered = []
    truth = {
        "false_positive": 0.002,
        "false_negative": 0.01,
        "survival": 0.98,
        "loading": 0.6,
        "fidelity": 0.994,
    }
    for _ in range(20):
        survived = rng.random((200, 3, 50)) < np.array([0.6, 0.98, 0.98])[:, None]
        atoms = np.logical_and.accumulate(survived, axis=1).reshape(600, 50)
        result = three_image_fidelity(
            atoms ^ (rng.random(atoms.shape) < np.where(atoms, 0.01, 0.002))
        ).to_dict()
        covered += [result[name]["low"] <= value <= result[name]["high"] for name, value in truth.items()]
        assert result["survival"]["high"] - result["survival"]["low"] < 0.008
    assert np.mean(covered) > 0.86


def test_three_image_intervals_cover_correlated_errors():
    rng = np.random.default_rng(0)
    covered = 0
    for _ in range(20):
        survived = rng.random((30, 3, 900)) < np.array([0.5, 0.99, 0.99])[:, None]
        atoms = np.logical_and.accumulate(survived, axis=1).reshape(90, 900)
        signals = 4 * atoms + rng.normal(size=atoms.shape) + 0.25 * rng.normal(size=(90, 1))
        survival = three_image_fidelity(signals > 2).survival
        covered += survival.low < 0.99 < survival.high
        assert survival.high - survival.low < 0.03
    assert covered >= 18


@pytest.mark.parametrize(
    "sequence", ["aa", "aaaa", "a", "abb", "aab", "load, rearranged, rearranged", "load, push-out, push-out"]
)
@pytest.mark.parametrize("load_count", [12, 600])
def test_three_image_fidelity_rejects_images_of_different_atoms(sequence, load_count):
    rng = np.random.default_rng(0)
    images = {name: rng.random((load_count, 100)) < 0.5 for name in ("a", "b", "load")}
    images["rearranged"] = images["load"] | (np.arange(100) < 20)
    images["push-out"] = images["load"] & images["a"]
    names = sequence.split(", ") if "," in sequence else sequence
    atoms = np.stack([images[name] for name in names], axis=1).reshape(-1, 100)
    with pytest.raises(InputError, match="three-image"):
        three_image_fidelity(atoms ^ (rng.random(atoms.shape) < 0.005))


def test_three_images_accept_sites_with_unequal_error_rates():
    rng = np.random.default_rng(0)
    survived = rng.random((3000, 3, 100)) < np.array([0.5, 0.98, 0.98])[:, None]
    atoms = np.logical_and.accumulate(survived, axis=1).reshape(-1, 100)
    error_rates = np.geomspace(1e-4, 0.1, 100)
    result = three_image_fidelity(atoms ^ (rng.random(atoms.shape) < error_rates))
    assert result.fidelity.value == pytest.approx(1 - error_rates.mean(), abs=0.002)


def test_three_images_with_no_error_give_an_upper_limit():
    result = three_image_fidelity(np.tile(np.arange(2000) % 2, (3, 1)))
    assert result.false_positive.value < 1e-6
    assert 5e-4 < result.false_positive.high < 4e-3
    with pytest.raises(InputError, match="whole triples"):
        three_image_fidelity(np.ones((4, 10)))


def test_three_image_fidelity_recovers_simulated_rates():
    changes = {"traps.rows": 16, "traps.columns": 16, "target.pattern": "4x4"}
    lab = VirtualLab(load_lab(None, changes | {"simulation.photons": 16, "losses.per_image": 0.01}), seed=1)
    detector = Detector(lab.calibration())
    truth = []
    detected = []
    for index in range(450):
        if index % 3 == 0:
            lab.load()
        truth.append(lab.atoms.copy())
        detected.append(detector.read(lab.expose()).occupancy)
    truth = np.array(truth)
    detected = np.array(detected)
    result = three_image_fidelity(detected)
    assert result.survival.low < 0.99 < result.survival.high
    assert result.loading.low < truth[::3].mean() < result.loading.high
    assert result.false_positive.low < detected[~truth].mean() < result.false_positive.high
    # An atom that is lost early in an exposure is a loss to the method, but a miss to the simulator.
    survived = truth[:-1] & truth[1:] & (np.arange(449) % 3 < 2)[:, None, None]
    assert result.false_negative.low < 1 - detected[:-1][survived].mean() < result.false_negative.high


def test_level_change_is_rejected_without_offset_pixels():
    scene = Scene(build_grid(7, 7, 4.5), sigma=1.4, photons=400, margin=1.5)
    calibration = calibrate_known_sites(scene.acquire_frames(60)[0], scene.sites.reshape(7, 7, 2))
    assert not calibration.filter.offset_pixels.size
    frames, atoms = scene.acquire_frames(50)
    assert (detect_occupancies(calibration, frames) == atoms).mean() > 0.999
    detector = Detector(calibration)
    counts_per_atom = np.median(calibration.brightness / calibration.filter.weights.sum(axis=(1, 2)))
    for shift in (-1, -0.5, 0.5, 0.7, 1, 3, 10):
        assert "background level" in detector.read(frames[0] + shift * counts_per_atom).fault


def test_constant_light_on_always_occupied_site_is_not_detected_as_atom():
    loading = np.pad(np.ones((4, 4)), 1, constant_values=0.3).ravel()
    scene = Scene(build_grid(6, 6), loading=loading, seed=2)
    scene.glow = scene.render_spots(scene.sites[[14, 21]], 90)
    calibration = calibrate(scene.acquire_frames(40)[0], array=(6, 6))
    scene.loading = 0.5
    frames, atoms = scene.acquire_frames(200)
    assert (detect_occupancies(calibration, frames) != atoms).mean(axis=0).max() <= 0.01
