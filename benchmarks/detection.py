"""Compare detection with a box sum: time for 900 sites in 256x256, and errors on simulated frames."""

import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from artiq_pca.imaging.calibration.calibrate import calibrate, calibrate_known_sites
from artiq_pca.imaging.detector import Detector
from artiq_pca.imaging.drift import DriftTracker
from artiq_pca.jit import COMPILED
from tests.imaging.emccd import compare_with_box_sum, count_min_errors
from tests.imaging.scenes import Scene, build_grid


def format_call_times(action, frames):
    """Return the median and 99th percentile time of `action` in us. Each call uses the next frame."""
    action(frames[0])
    times = []
    for frame in [*frames] * 50:
        start = time.perf_counter()
        action(frame)
        times.append(time.perf_counter() - start)
    return "{:6.0f} ({:4.0f})".format(*1e6 * np.quantile(times, [0.5, 0.99]))


def print_detection_times(sigma: float) -> None:
    scene = Scene(build_grid(30, 30, 7.9), sigma=sigma, camera="emccd", stray_light=0.05, shape=(256, 256))
    frames = scene.acquire_frames(40)[0]
    calibration = calibrate(frames)
    detector = Detector(calibration)
    tracker = DriftTracker(calibration)
    offsets = np.arange(-round(1.6 * sigma), round(1.6 * sigma) + 1)
    rows, columns = np.rint(scene.sites).astype(int).T
    boxes = ((rows[:, None] + offsets)[:, :, None] * 256 + (columns[:, None] + offsets)[:, None, :]).reshape(
        900, -1
    )
    detection = detector.read(frames[0])
    actions = (
        detector.read,
        lambda frame: frame.take(boxes).sum(axis=1) > 6000,
        lambda frame: tracker.update(frame, detection),
    )
    print(f"{sigma:5.1f}  ", *(format_call_times(action, frames) for action in actions), sep="  ")


def evaluate_error_prediction(seed: int) -> tuple[float, float, bool]:
    """Return, for a random low-signal lab: actual / minimum errors, predicted / actual errors, and whether
    the prediction is trusted.
    """
    random = np.random.default_rng(seed)
    camera = ("emccd", "counting", "cmos")[seed % 3]
    photons = {"emccd": 14, "counting": 8, "cmos": 25}[camera] * random.uniform(1, 2)
    scene = Scene(
        build_grid(10, 10, random.uniform(6, 10), angle=2),
        sigma=random.uniform(0.7, 1.4),
        photons=photons * random.uniform(0.85, 1.15, 100),
        loading=random.uniform(0.35, 0.65),
        camera=camera,
        stray_light=10 ** random.uniform(-2.3, -0.8),
        airy=random.random() < 0.5,
        seed=seed,
    )
    calibration = calibrate_known_sites(scene.acquire_frames(random.choice([40, 100]))[0], scene.sites)
    frames, atoms = scene.acquire_frames(300)
    signals = calibration.filter.apply(frames)
    errors = max(((signals > calibration.thresholds) != atoms).sum(), 1)
    predicted = np.where(atoms, calibration.false_negative, calibration.false_positive).sum()
    trusted = not any("cannot be trusted" in note for note in calibration.notes)
    return errors / max(count_min_errors(signals, atoms), 1), predicted / errors, trusted


def print_error_predictions(labs: int) -> None:
    excess, predicted, trusted = np.array([evaluate_error_prediction(seed) for seed in range(labs)]).T
    predicted = predicted[trusted > 0]
    print(f"\n{labs} faint labs. Errors over those of the best threshold: median {np.median(excess):.2f},")
    print(f"  at most 1.3 in {(excess <= 1.3).sum()}, most {excess.max():.1f}")
    print(f"{len(predicted)} trust their error rates. Predicted over real errors, least and most:")
    print(f"  {predicted.min():.2f} and {predicted.max():.2f}")


def main() -> None:
    print(f"900 sites in 256x256, {'numba' if COMPILED else 'no numba'}: median (99th percentile) in us")
    print("sigma    Detector.read  numpy box sum   drift update")
    for sigma in (1.0, 1.3, 2.0, 3.0):
        print_detection_times(sigma)

    print("\nsites  frame     frames  calibration, s of CPU")
    for side, pitch in ((10, 8.0), (30, 8.0), (100, 8.0)):
        frames = Scene(build_grid(side, side, pitch, angle=1)).acquire_frames(36)[0]
        start = time.process_time()
        site_count = len(calibrate(frames).sites)
        seconds = time.process_time() - start
        print(f"{site_count:5}  {frames.shape[1]}x{frames.shape[2]:<5} {len(frames):6}  {seconds:.1f}")

    print_error_predictions(60)
    if find_spec("emccd_detect") is None:
        print("\nemccd-detect is not installed, so errors are not compared.")
        return
    print("\npitch  sigma  photons  readings  errors: filter  best box  ratio")
    for pitch, sigma, photons in ((8, 1.3, 20), (8, 1.3, 30), (5, 1.5, 50), (5, 2, 100), (4, 2, 400)):
        filter_errors, box_errors, readings = compare_with_box_sum(pitch, sigma, photons, frames=100)
        print(
            f"{pitch:5}  {sigma:5}  {photons:7}  {readings:8}  {filter_errors:14}  {box_errors:8}  "
            f"{box_errors / max(filter_errors, 1):5.1f}"
        )


if __name__ == "__main__":
    main()
