"""Measure the yield under drift, and check that real frames without drift are not made worse."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from artiq_pca import load_lab
from artiq_pca.imaging.calibration.calibrate import calibrate
from artiq_pca.imaging.detection_result import DriftCorrection
from artiq_pca.imaging.drift import DriftCompensator
from artiq_pca.sim.runner import VirtualRun
from tests.imaging.two_cameras import BLOCK, TwoCameras

# 5 pixels in total.
SHIFT_PX = np.array([3.0, -4.0])
GRID = {"traps.rows": 10, "traps.columns": 10, "target.pattern": "6x6", "cycle.planner": "pca"}
LABS = {"default camera": GRID, "20 photons": GRID | {"simulation.photons": 20}}


def measure_yield(changes: dict, cycle_count: int) -> tuple[float, int, float]:
    """Return the truly defect-free fraction, the count of cycles in doubt, and the lab time in minutes."""
    run = VirtualRun(load_lab(changes=changes), seed=1)
    drifts = [run.run_cycle(number).drift for number in range(cycle_count)]
    doubt_count = sum(drift.in_doubt for drift in drifts if drift)
    return run.truly_defect_free / cycle_count, doubt_count, run.apparatus.time_s / 60


def print_yields(cycle_count: int) -> None:
    print("Lab              no drift  5 px of drift  cycles in doubt")
    for name, changes in LABS.items():
        steady_yield, _, duration_min = measure_yield(changes, cycle_count)
        drift = {"simulation.drift_px_per_min": (SHIFT_PX / duration_min).tolist()}
        drift_yield, doubt_count, _ = measure_yield(changes | drift, cycle_count)
        print(f"{name:16} {steady_yield:8.1%} {drift_yield:14.1%} {doubt_count:16}")


def print_correction_time() -> None:
    calibration = VirtualRun(load_lab(changes={"traps.rows": 30, "traps.columns": 30}), 1).calibrations[0]
    durations_s = []
    for corrections in ([], [DriftCorrection(0.5, 0.5)]) * 3:
        start_s = time.process_time()
        DriftCompensator([calibration], [0], corrections)
        durations_s.append(time.process_time() - start_s)
    duration_s = min(durations_s[1::2]) - min(durations_s[::2])
    print(f"One correction of 900 sites takes {1e3 * duration_s:.0f} ms of CPU time.")


def print_real_errors(directory: Path) -> None:
    data = TwoCameras(directory)
    atoms = data.reference_occupancy[::2]
    print("Camera  added shift  errors: fixed  corrected  in doubt  last correction")
    for name, frames in (("EMCCD", data.emccd), ("sCMOS", data.scmos[::2])):
        calibration = calibrate(frames[:BLOCK])
        for total_shift in (np.zeros(2), SHIFT_PX):
            compensator = DriftCompensator([calibration], [0])
            fixed_detector = compensator.detectors[0]
            error_counts = np.zeros(2, int)
            doubt_count = 0
            shifts = np.linspace(0, total_shift, len(frames) - BLOCK)
            for frame, expected, shift in zip(frames[BLOCK:], atoms[BLOCK:], shifts, strict=True):
                frame = ndimage.shift(frame.astype(float), shift, mode="reflect")
                readings = [detector.read(frame) for detector in (fixed_detector, compensator.detectors[0])]
                error_counts += [np.sum(reading.occupancy.ravel() != expected) for reading in readings]
                doubt_count += compensator.trackers[0].update(frame, readings[1]).in_doubt
                compensator.apply_correction(0, frame.dtype)
            last = compensator.trackers[0].correction
            print(
                f"{name:7} {np.hypot(*total_shift):8.0f} px {error_counts[0]:14} {error_counts[1]:10} "
                f"{doubt_count:9}  {last.row_shift_px:+.2f}, {last.column_shift_px:+.2f} px, "
                f"gain {last.gain:.2f}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=400, help="the cycle count of each simulated run")
    parser.add_argument("--frames", type=Path, help="use real frames, laid out as for real_frames.py")
    args = parser.parse_args()
    if args.frames:
        print_real_errors(args.frames)
    else:
        print_yields(args.cycles)
        print_correction_time()


if __name__ == "__main__":
    main()
