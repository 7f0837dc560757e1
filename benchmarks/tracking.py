"""Compare occupancy tracking with plain thresholding, against the virtual lab's true atoms.

Every lab uses `pca` and a calibration that was made without labels. Rates are per second of simulated time.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import loadmat

from artiq_pca import load_lab
from artiq_pca.cycle.records import Outcome
from artiq_pca.imaging.calibration.calibrate import calibrate
from artiq_pca.sim.runner import VirtualRun

Changes = dict[str, Any]


def build_array_changes(target_side: int, array_side: int) -> Changes:
    return {
        "traps.rows": array_side,
        "traps.columns": array_side,
        "target.pattern": f"{target_side}x{target_side}",
    }


DIM_LAB = build_array_changes(10, 15) | {"simulation.photons": 20}
LOSSES = {"losses.per_image": 0.001, "losses.per_transfer": 0.003, "losses.lifetime_s": 60}
TRUE_LOSSES = {"simulation.losses": {"per_image": 0.004, "per_transfer": 0.02, "lifetime_s": 20}}
LABS = {
    "10x10, 20 photons": DIM_LAB | LOSSES,
    "20x20, 30 photons": {"simulation.photons": 30},
    "wrong [losses]": DIM_LAB | TRUE_LOSSES,
    "10x10, bright": build_array_changes(10, 15) | LOSSES,
}
# The photons of the 20 ms exposure that the exposure scan shortens.
SCAN_PHOTONS = 40
SCAN_EXPOSURES_MS = (20, 17.5, 15, 12.5, 10, 7.5)


class Score(NamedTuple):
    defect_free_fraction: float
    arrays_per_s: float
    # Of the arrays that were reported ready, the fraction that was truly defect-free.
    precision: float
    images_per_cycle: float


def measure_score(changes: Changes, cycle_count: int, seed: int) -> Score:
    run = VirtualRun(load_lab(changes=changes), seed)
    ready_count = correct_count = image_count = 0
    for cycle_index in range(cycle_count):
        previous_count = run.truly_defect_free
        record = run.run_cycle(cycle_index)
        image_count += len(record.rounds)
        if record.outcome == Outcome.DEFECT_FREE:
            ready_count += 1
            correct_count += run.truly_defect_free - previous_count
    return Score(
        run.truly_defect_free / cycle_count,
        run.truly_defect_free / run.apparatus.time_s,
        correct_count / max(ready_count, 1),
        image_count / cycle_count,
    )


def print_comparison(name: str, changes: Changes, cycle_count: int, seed: int) -> None:
    columns = []
    for is_tracked in (False, True):
        score = measure_score(changes | {"cycle.tracking": is_tracked}, cycle_count, seed)
        columns.append("{:8.1%} {:6.2f} {:7.1%} {:5.1f}".format(*score))
    print(f"{name:20}{columns[0]}  |{columns[1]}", flush=True)


def write_real_calibration(frame_directory: Path, output_path: Path) -> Changes:
    """Calibrate on the frames in `frame_directory`, and return a lab whose virtual camera reproduces them."""
    frames = np.concatenate([loadmat(path)["stack"] for path in sorted(frame_directory.glob("*.mat"))])
    calibrate(frames).save(output_path)
    camera = {"camera.calibration_file": str(output_path), "simulation.use_calibration": True}
    return build_array_changes(6, 10) | camera


def print_latency(cycle_count: int) -> None:
    """Print the median time from a frame to its Program at 30x30, for first sorts and for repairs."""
    runs = [
        VirtualRun(load_lab(changes={"losses.per_transfer": 0.005, "cycle.tracking": is_tracked}), 0)
        for is_tracked in (False, True)
    ]
    latencies_us: list[list[list[float]]] = [[[], []] for _ in runs]
    for cycle_index in range(cycle_count):
        for run, run_latencies_us in zip(runs, latencies_us, strict=True):
            played = [entry for entry in run.run_cycle(cycle_index).rounds if entry.move_table is not None]
            for index, round_record in enumerate(played):
                run_latencies_us[min(index, 1)].append(round_record.latency_us)
    for index, name in enumerate(("first sort", "repair")):
        thresholded_us, tracked_us = (np.median(entry[index]) for entry in latencies_us)
        print(f"{name}: {thresholded_us:.0f} us thresholded, {tracked_us:.0f} us tracked")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=Path, help="holds emccd/*.mat and scmos/*.mat; see docs/imaging.md")
    parser.add_argument("--cycles", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--part", choices=("labs", "exposure", "latency"), help="default: all")
    args = parser.parse_args()
    print("Thresholded | tracked: truly defect-free, per second, defect-free if ready, images per cycle")
    if args.part in (None, "labs"):
        with tempfile.TemporaryDirectory() as directory:
            for camera in ("emccd", "scmos") if args.frames else ():
                changes = write_real_calibration(args.frames / camera, Path(directory, f"{camera}.json"))
                print_comparison(f"6x6, real {camera}", changes, args.cycles, args.seed)
        for name, changes in LABS.items():
            print_comparison(name, changes, args.cycles, args.seed)
    if args.part in (None, "exposure"):
        for exposure_ms in SCAN_EXPOSURES_MS:
            photons = SCAN_PHOTONS * exposure_ms / SCAN_EXPOSURES_MS[0]
            changes = DIM_LAB | LOSSES | {"sequence.exposure_ms": exposure_ms, "simulation.photons": photons}
            print_comparison(f"{exposure_ms:g} ms, {photons:g} photons", changes, args.cycles, args.seed)
    if args.part in (None, "latency"):
        print_latency(args.cycles)


if __name__ == "__main__":
    main()
