"""``artiq-pca detect``: compute occupancies from frames and a calibration."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from artiq_pca.array_types import Mask
from artiq_pca.cli.common import add_json_argument, print_json
from artiq_pca.cli.frame_arguments import add_frame_arguments, read_argument_frames
from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.detector import Detector
from artiq_pca.imaging.drift import DriftTracker
from artiq_pca.imaging.fidelity import three_image_fidelity

MAX_LINES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments to `parser`."""
    add_frame_arguments(parser)
    parser.add_argument("--calibration", type=Path, required=True, help="a file from `artiq-pca calibrate`")
    parser.add_argument(
        "--three-image",
        action="store_true",
        help="each three frames in a row show the same atoms: measure fidelity and survival",
    )
    parser.add_argument("--signals", action="store_true", help="with --json: each site's signal too")
    parser.add_argument("--skip-bad", action="store_true", help="give null for an unusable frame, and go on")
    add_json_argument(parser)


def run(args: argparse.Namespace) -> None:
    """Detect the atoms in each frame, and print the occupancies."""
    calibration = Calibration.load(args.calibration)
    detector = Detector(calibration)
    tracker = DriftTracker(calibration)
    frames = read_argument_frames(args.frames, args, calibration.frame_shape)
    site_indices = tuple(calibration.indices.T)
    occupancy = np.zeros((len(frames), len(calibration.sites)), bool)
    signals = np.zeros(occupancy.shape, np.float32)
    errors: dict[int, str] = {}
    warning = ""
    for frame_index, frame in enumerate(frames):
        detection = detector.read(frame)
        if detection.fault:
            errors[frame_index] = f"Frame {frame_index} of {len(frames)} (counted from 0): {detection.fault}"
        occupancy[frame_index] = detection.occupancy[site_indices]
        signals[frame_index] = detection.signals[site_indices]
        warning = tracker.update(frame, detection).warning or warning
    if len(errors) == len(frames) or (errors and not args.skip_bad):
        if len(errors) < len(frames):
            hint = " --skip-bad leaves such frames out."
        else:
            hint = ""
        raise InputError(next(iter(errors.values())) + hint)

    is_valid = ~np.isin(np.arange(len(frames)), list(errors))
    result: dict[str, Any] = {"notes": [*errors.values(), *filter(None, [warning])]}
    if args.three_image:
        if len(is_valid) % 3 == 0:
            in_valid_triple = is_valid.reshape(-1, 3).all(axis=1).repeat(3)
        else:
            in_valid_triple = np.ones_like(is_valid)
        result["three_image"] = three_image_fidelity(occupancy[in_valid_triple]).to_dict()
    if not args.json:
        _print_report(calibration, occupancy, is_valid, result)
        return
    tables = {"occupancy": occupancy.astype(int)} | ({"signals": signals} if args.signals else {})
    rows = {
        key: [
            row.tolist() if is_row_valid else None for row, is_row_valid in zip(table, is_valid, strict=True)
        ]
        for key, table in tables.items()
    }
    print_json(rows | {"sites": calibration.sites.tolist()} | result)


def _print_report(calibration: Calibration, occupancy: Mask, is_valid: Mask, result: dict[str, Any]) -> None:
    sites = occupancy.shape[1]
    if len(occupancy) == 1:
        symbols = np.full(calibration.array_shape, ".")
        symbols[tuple(calibration.indices.T)] = np.where(occupancy[0], "1", "0")
        print(*map("".join, np.atleast_2d(symbols)), sep="\n")
    elif len(occupancy) <= MAX_LINES:
        for frame_index in np.flatnonzero(is_valid):
            print(f"Frame {frame_index}: {occupancy[frame_index].sum()} atoms")
    frames = "1 frame" if is_valid.sum() == 1 else f"{is_valid.sum()} frames"
    print(f"{frames} of {sites} sites, {occupancy[is_valid].mean():.1%} filled. --json gives every verdict.")
    for name, estimate in result.get("three_image", {}).items():
        if name != "patterns":
            print(
                "{:<15} {value:.5f}  (95 %: {low:.5f} to {high:.5f})".format(
                    name.replace("_", " "), **estimate
                )
            )
    for note in result["notes"]:
        print(f"Note: {note}")
