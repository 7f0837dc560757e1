"""Saturation, missing data and wraparound never give an occupancy, in detection or in calibration."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from artiq_pca.errors import InputError
from artiq_pca.files.frames import read_frames
from artiq_pca.imaging import detector as detector_module
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.calibration.calibrate import calibrate, calibrate_known_sites
from artiq_pca.imaging.detector import Detector
from artiq_pca.imaging.drift import DriftTracker
from artiq_pca.jit import COMPILED
from tests.imaging.scenes import Scene, build_grid, detect_occupancies
from tests.imaging.two_cameras import TwoCameras

# The options of a `Scene`, the conversion of its frames, and the full scale. Sites lie at 20, 28, ..., 60.
CAMERAS = {
    "cmos": ({"photons": 200}, lambda frames: frames, 4095),
    "emccd": ({"camera": "emccd", "photons": 70, "stray_light": 0.05}, lambda frames: frames, 16383),
    "8 bits": ({"photons": 200, "offset": 30}, lambda frames: frames.astype(np.uint8), 255),
    "clipped peaks": ({"photons": 200}, lambda frames: frames.clip(0, 225), 225),
    "subtracted": ({"photons": 200}, lambda frames: frames.astype(np.int32) - 201, 3894),
    "float": ({"photons": 200}, lambda frames: 0.46 * (frames - 200.3), 1791.562),
    "counting": ({"camera": "counting", "photons": 30, "stray_light": 0.05}, lambda frames: frames, 200),
}


@pytest.fixture(params=["compiled", "sparse matrix"] if COMPILED else ["sparse matrix"])
def implementation(request, monkeypatch):
    monkeypatch.setattr(detector_module, "COMPILED", request.param == "compiled")


@cache
def create_camera(name):
    """Return a stored calibration, and further frames with their atoms."""
    options, convert, _ = CAMERAS[name]
    scene = Scene(build_grid(6, 6), margin=20, **options)
    calibration = calibrate_known_sites(convert(scene.acquire_frames(40)[0]), scene.sites.reshape(6, 6, 2))
    frames, atoms = scene.acquire_frames(200)
    return Calibration.from_json(calibration.to_json()), convert(frames), atoms


def fill_region(frame, region, value):
    frame = frame.copy()
    frame[region] = value
    return frame


def assert_rejected(calibration, frame, message):
    reading = Detector(calibration).read(frame)
    assert message in reading.fault
    assert not reading.occupancy.any()


@pytest.mark.usefixtures("implementation")
@pytest.mark.parametrize("camera", CAMERAS)
def test_saturated_and_missing_regions_are_rejected(camera):
    calibration, frames, atoms = create_camera(camera)
    assert (detect_occupancies(calibration, frames) != atoms).mean() < 0.005
    for region in (np.s_[:], np.s_[14:66, 14:66], np.s_[40:], np.s_[24:33, 32:41]):
        assert_rejected(calibration, fill_region(frames[0], region, CAMERAS[camera][2]), "saturated")
    regions = [np.s_[:], np.s_[40:], np.s_[:40]]
    if camera != "counting":  # where a row, or a site, without any count is common
        regions += [np.s_[28], np.s_[30], np.s_[24:33, 32:41]]
    for region in regions:
        assert_rejected(calibration, fill_region(frames[0], region, 0), "blank")
    assert_rejected(calibration, fill_region(frames[0].astype(float), np.s_[28, 35:38], np.nan), "NaN")


@pytest.mark.usefixtures("implementation")
def test_small_or_inexact_damage_is_rejected():
    calibration, frames, _ = create_camera("cmos")
    for region in (np.s_[:, 29], np.s_[31, 18:24], np.s_[72:]):
        assert_rejected(calibration, fill_region(frames[0], region, 0), "blank")
    assert_rejected(calibration, fill_region(frames[0], np.s_[28:30], 200), "blank")
    assert_rejected(calibration, fill_region(frames[0], (31, 28), 4095), "saturated")
    assert_rejected(calibration, fill_region(frames[0], (28, 28), 0).astype(np.int32) - 30000, "out of range")
    dark_frame = np.random.default_rng(0).normal(0, 3, frames[0].shape)
    assert_rejected(calibration, fill_region(frames[0], np.s_[20:30], 4000) - dark_frame, "saturated")


@pytest.mark.usefixtures("implementation")
@pytest.mark.parametrize("value", [0, 65535, np.nan])
def test_damage_far_from_the_array_is_ignored(value):
    scene = Scene(build_grid(4, 4), photons=200, shape=(50, 160))
    frames, atoms = scene.acquire_frames(30)
    calibration = calibrate_known_sites(frames, scene.sites.reshape(4, 4, 2))
    frame = fill_region(frames[0].astype(float), np.s_[:, 75:], value)
    assert (detect_occupancies(calibration, [frame]) == atoms[0]).all()


def test_nan_in_unused_pixel_does_not_affect_drift():
    calibration, frames, _ = create_camera("cmos")
    is_used = calibration.filter.build_matrix(calibration.frame_shape).count_nonzero(axis=0) > 0
    tracker = DriftTracker(calibration)
    detector = Detector(calibration)
    tracker.update(
        frame := np.where(is_used.reshape(frames[0].shape), frames[0], np.nan), detector.read(frame)
    )
    for frame in np.roll(frames[:20], 1, axis=1):
        drift = tracker.update(frame, detector.read(frame))
    assert drift.row_shift_px > 0.5


@pytest.mark.usefixtures("implementation")
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.uint32])
def test_wraparound_is_rejected(dtype):
    calibration, frames, _ = create_camera("subtracted")
    wrapped = frames[:30].astype(dtype)
    assert_rejected(calibration, wrapped[0], "wraparound")
    # Earlier releases made such calibrations from wrapped frames.
    half_range = np.iinfo(dtype).max / 2
    stored = replace(calibration, background_level=half_range, background_noise=half_range)
    assert_rejected(stored, wrapped[0], "wraparound")
    for converted in (wrapped, wrapped.astype(float), (frames[:30] + 5).astype(dtype)):
        with pytest.raises(InputError, match="wraparound"):
            calibrate(converted)


@pytest.mark.parametrize(
    ("camera", "region", "value"),
    [
        ("cmos", np.s_[14:50, 14:50], 4095),
        ("8 bits", np.s_[24:33, 32:41], 255),
        ("cmos", np.s_[40:], 0),
        ("cmos", np.s_[26:31], 0),
        ("float", np.s_[26:31], np.nan),
        ("subtracted", np.s_[26:31], 0),
        ("counting", np.s_[40:], 0),
    ],
)
def test_calibration_drops_damaged_frames_and_rejects_permanent_damage(camera, region, value):
    frames = create_camera(camera)[1][:36].copy()
    expected = calibrate(np.delete(frames, np.s_[::6], axis=0))
    for frame in frames[::6]:
        frame[region] = value
    calibration = calibrate(frames)
    assert "as invalid. Frame 0 " in " ".join(calibration.notes)
    assert calibration.thresholds.tolist() == expected.thresholds.tolist()
    for frame in frames:
        frame[region] = value
    with pytest.raises(InputError, match=r"saturated|zero|blank|Expected an array"):
        calibrate(frames, array=(6, 6))


@pytest.mark.parametrize("value", [0, 4095])
def test_permanently_masked_array_region_is_rejected(value):
    frames = create_camera("cmos")[1][:36].copy()
    frames[:, 48:] = value
    with pytest.raises(InputError, match="may hide more sites"):
        calibrate(frames)


@pytest.mark.parametrize("value", [0, 4095])
def test_calibration_tolerates_masked_border_and_dead_column(value):
    _, frames, atoms = create_camera("cmos")
    frames = frames[:60].copy()
    frames[:, :8] = value
    frames[:, :, 30] = 0
    assert (detect_occupancies(calibrate(frames[:36]), frames) == atoms[:60]).all()


def test_varying_background_without_offset_pixels_is_rejected():
    scene = Scene(build_grid(8, 8, 7), sigma=2.2, photons=1500, margin=3, stray_light=40, jitter=15)
    with pytest.raises(InputError, match="Widen the region"):
        calibrate_known_sites(scene.acquire_frames(40)[0], scene.sites.reshape(8, 8, 2))


def test_no_real_frame_is_rejected(shared_data):
    cameras = TwoCameras(shared_data / "two-cameras")
    background = read_frames(shared_data / "empty-qcmos")
    scene = Scene(
        build_grid(9, 9, 12), camera="counting", stray_light=0, photons=25, shape=(108, 108), margin=4
    )
    for calibration_frames, frames in (
        (cameras.scmos[:120:2], cameras.scmos),
        (cameras.emccd[:100], cameras.emccd),
        (scene.acquire_frames(60)[0] + background[:60], background),
    ):
        calibration = calibrate(calibration_frames)
        assert "invalid" not in " ".join(calibration.notes)
        assert len(detect_occupancies(calibration, frames)) == len(frames)
