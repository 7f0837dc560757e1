"""Compare `intact`, estimated from the log alone, with the ground truth of many virtual labs.

Usage: python benchmarks/intact_accuracy.py FOLDER [CYCLES [SEEDS]]. Logs in FOLDER are used again.
"""

import sys
from pathlib import Path

from artiq_pca import load_lab
from artiq_pca.log.writer import LogWriter
from artiq_pca.sim.runner import VirtualRun
from artiq_pca_analysis import load

ARRAY = {"traps.rows": 16, "traps.columns": 16, "target.pattern": "10x10"}


def build_loss_changes(**values: float) -> dict[str, float]:
    return {f"simulation.losses.{name}": value for name, value in values.items()}


TYPICAL = build_loss_changes(per_image=0.004, lifetime_s=20)
RUBIDIUM = {"atoms.species": "Rb87", "traps.depth_uk": 1000, "traps.waist_um": 0.9, "aod.depth_uk": 3000}
TWO_SPECIES = build_loss_changes(per_image=0.002, lifetime_s=40) | {
    "traps.rows": 12,
    "traps.columns": 12,
    "traps.row_pitch_um": 5.0,
    "traps.column_pitch_um": 5.0,
    "target.pattern": "6x6",
    "traps.loading_probability": 0.35,
    "traps.clearance_um": 2.0,
    "aod.hardware": "line",
    "cycle.planner": "lanes",
    "second_species.species": "Cs133",
    "second_species.exposure_ms": 30.0,
    "simulation.second_species.losses": {"per_image": 0.01, "lifetime_s": 8},
}
CHAIN = {"traps.source": "aod", "traps.rows": 1, "traps.columns": 60, "aod.columns.step_mhz": 0.5}
LABS = {
    "the best published": {},
    "typical": TYPICAL,
    "harsh imaging": build_loss_changes(per_image=0.012),
    "poor vacuum": build_loss_changes(lifetime_s=4),
    "long readout": build_loss_changes(lifetime_s=20) | {"sequence.readout_ms": 100},
    "slow moves": build_loss_changes(lifetime_s=15) | {"timing.t1_us": 1000, "timing.t2_us": 1000},
    "lossy transfers": TYPICAL | build_loss_changes(per_transfer=0.02) | {"cycle.rounds": 6},
    "one round": build_loss_changes(per_image=0.003, per_transfer=0.001) | {"cycle.rounds": 1},
    "two-pass, all cleared": TYPICAL | {"cycle.planner": "two-pass", "target.clear": "all"},
    "dim": {"simulation.photons": 20},
    "dim and lossy": TYPICAL | {"simulation.photons": 20},
    "very dim": {"simulation.photons": 13},
    "qCMOS": TYPICAL | {"simulation.camera": "qcmos", "simulation.photons": 20},
    "bad traps on target": {"simulation.bad_traps": [[7, 7], [5, 9]]},
    "bad traps outside": {"simulation.bad_traps": [[0, 0], [1, 14], [15, 3], [14, 1]]},
    "heated by its moves": TYPICAL
    | RUBIDIUM
    | {"timing.t1_us": 20, "timing.t2_us": 20, "cycle.planner": "two-pass"},
    "small": build_loss_changes(per_image=0.03)
    | {"traps.rows": 7, "traps.columns": 7, "target.pattern": "4x4"},
    "two species": TWO_SPECIES,
    "two species, own traps": TWO_SPECIES
    | {"second_species.traps": "stripes", "traps.loading_probability": 0.6},
    "four AODs": TYPICAL | {"aod.count": 4},
    "a chain": build_loss_changes(per_image=0.01, lifetime_s=6)
    | CHAIN
    | {"target.pattern": "1x20", "target.spacing_um": 4.0},
}


def simulate_log(path: Path, changes: dict[str, object], cycles: int, seed: int) -> None:
    """Write a log to `path`, and the true count of defect-free cycles to a .txt file beside it."""
    lab = load_lab(changes=ARRAY | changes)
    virtual = VirtualRun(lab, seed)
    with LogWriter(path, lab) as log:
        for index in range(cycles):
            log.append(virtual.run_cycle(index))
    path.with_suffix(".txt").write_text(str(virtual.truly_defect_free))


def main(directory: Path, cycles: int = 400, seeds: int = 1) -> None:
    errors = []
    covered = 0
    for seed in range(seeds):
        for index, (name, changes) in enumerate(LABS.items()):
            path = directory / f"{index}-{cycles}-{seed}.hdf5"
            if not path.exists():
                simulate_log(path, changes, cycles, 100 * seed + index)
            truth = int(path.with_suffix(".txt").read_text()) / cycles
            summary = load(path).summary
            errors.append(summary.intact.value - truth)
            covered += summary.intact.low <= truth <= summary.intact.high
            observed_rate = summary.defect_free_rate.value
            print(
                f"{name:24} looked {observed_rate:.3f}  true {truth:.3f}  intact {summary.intact.text('.3f')}"
            )
    print(f"Largest error {max(map(abs, errors)):.3f}, mean {sum(errors) / len(errors):+.3f}.")
    print(f"The interval held the truth in {covered} of {len(errors)} runs.")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
