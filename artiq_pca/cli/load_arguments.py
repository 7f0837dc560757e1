"""The flags of ``artiq-pca run`` for a real lab's calibration, and for its frames as loads."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from artiq_pca.array_types import Frame
from artiq_pca.cli.common import load_lab_from_arguments
from artiq_pca.cli.frame_arguments import (
    FRAMES_HELP,
    add_frame_options,
    describe_frame_sequence,
    read_argument_frames,
)
from artiq_pca.errors import InputError
from artiq_pca.lab import Lab

if TYPE_CHECKING:
    from artiq_pca.imaging.calibration import Calibration

logger = logging.getLogger(__name__)

# Each frame is one load, so a poor load ends its cycle, and consecutive poor loads do not abort the run.
CYCLE_PER_FRAME_CHANGES = {
    "cycle.reloads": 0,
    "cycle.stop_after_empty_cycles": 0,
    "cycle.stop_after_bad_cycles": 0,
}


def add_load_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --calibration, --loads and the frame selection flags to `parser`."""
    group = parser.add_argument_group("a real lab's camera")
    group.add_argument(
        "--calibration",
        type=Path,
        help="a file from `artiq-pca calibrate`, which the virtual camera takes on. With no --config or "
        "--array, it gives the traps too",
    )
    group.add_argument(
        "--loads", nargs="+", type=Path, metavar="FRAMES", help=f"one cycle from each frame of {FRAMES_HELP}"
    )
    add_frame_options(parser)


def load_lab_and_calibration(
    args: argparse.Namespace, changes: dict[str, Any]
) -> tuple[Lab, "Calibration | None"]:
    """Load the lab from the flags and `changes`, and the calibration that the flags or the lab specify."""
    if args.loads:
        changes = changes | CYCLE_PER_FRAME_CHANGES
    elif args.dataset or args.frame_axis or args.every > 1 or args.start:
        raise InputError("--dataset, --frame-axis, --every and --start need --loads. Give that too.")
    if args.calibration is None:
        lab = _validate_load_species(load_lab_from_arguments(args, changes), args)
        if args.loads and not lab.camera.calibration_file:
            raise InputError(
                "--loads needs the calibration of those frames. Make one with `artiq-pca calibrate`, and "
                "give it as --calibration."
            )
        return lab, _load_calibration(lab.camera.calibration_file) if lab.camera.calibration_file else None
    calibration = _load_calibration(args.calibration)
    if args.config is None and calibration.conditions is not None:
        # With no lab file, there are no stated settings to contradict the calibration's.
        changes = {"sequence.exposure_ms": calibration.conditions.exposure_ms} | changes
        calibration = replace(calibration, conditions=None)
    if uses_calibration_traps(args):
        from artiq_pca.imaging.calibration.trap_table import build_trap_table

        calibration, traps = build_trap_table(calibration)
        changes = changes | {f"traps.{key}": value for key, value in traps.items()}
    changes = changes | {"camera.calibration_file": args.calibration.absolute()}
    return _validate_load_species(load_lab_from_arguments(args, changes), args), calibration


def uses_calibration_traps(args: argparse.Namespace) -> bool:
    """Return whether --calibration is the only source of the trap positions."""
    return args.calibration is not None and args.config is None and args.array is None


def read_loads(args: argparse.Namespace, lab: Lab, calibration: "Calibration") -> Frame:
    """Read --loads as [frame, row, column], and warn of frames that cannot fill the target."""
    from artiq_pca.imaging.detector import Detector

    calibration.check_matches_lab(lab)
    frames = read_argument_frames(args.loads, args, calibration.frame_shape)
    if args.cycles and args.cycles > len(frames):
        logger.warning(
            "--loads has only %d frames, so there are that many cycles, not %d.", len(frames), args.cycles
        )
    frames = frames[: args.cycles]
    detector = Detector(calibration)
    traps = lab.traps.grid()
    results = [
        (detection.fault, int((detection.occupancy & traps).sum()))
        for detection in map(detector.read, frames)
    ]
    errors = [
        f"Frame {frame_index} (counted from 0): {error_message}"
        for frame_index, (error_message, _) in enumerate(results)
        if error_message
    ]
    if len(errors) == len(frames):
        raise InputError(f"No frame of --loads can be read. {errors[0]}")
    if errors:
        logger.warning(
            "%d of %d frames are bad, and end their cycles. %s", len(errors), len(frames), errors[0]
        )
    atom_counts = [count for _, count in results]
    target_count = int(lab.target_grids()[0].sum())
    if underfilled_count := sum(
        count < target_count and not error_message for error_message, count in results
    ):
        hint = describe_frame_sequence(atom_counts, args) or f"The fullest has {max(atom_counts)}."
        logger.warning(
            "%d of %d frames show fewer atoms than the target's %d sites. %s",
            underfilled_count,
            len(frames),
            target_count,
            hint,
        )
    return frames


def _validate_load_species(lab: Lab, args: argparse.Namespace) -> Lab:
    if args.loads and len(lab.setup.species) > 1:
        raise InputError(
            "--loads takes one frame for each load, but with [second_species] a load needs two. "
            "Leave --loads out, or give the frames of one species with a lab file that has only that one."
        )
    return lab


def _load_calibration(path: str | Path) -> "Calibration":
    from artiq_pca.imaging.calibration import Calibration  # imports scipy

    return Calibration.load(path)
