"""``artiq-pca calibrate``: compute a calibration file and a diagnostic plot from frames."""

import argparse
import json
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from artiq_pca.array_types import Floats, Frame
from artiq_pca.cli.common import (
    LAB_FILE,
    add_json_argument,
    find_default_lab_file,
    parse_size_argument,
    print_json,
)
from artiq_pca.cli.frame_arguments import add_frame_arguments, describe_frame_sequence, read_argument_frames
from artiq_pca.errors import InputError
from artiq_pca.files.positions import read_site_list
from artiq_pca.files.text import read_bytes
from artiq_pca.files.writing import create_file
from artiq_pca.imaging.calibration.calibrate import calibrate
from artiq_pca.imaging.calibration.filter_weights import METHODS
from artiq_pca.imaging.calibration.fit import UNRELIABLE_RATES_WARNING
from artiq_pca.imaging.calibration.lattice import EDGES
from artiq_pca.imaging.calibration.record import FORMAT, Calibration, Orientation, describe_sites, format_size
from artiq_pca.imaging.calibration.site_search import MISSING_SITES_TEXT, NO_ATOMS_ERROR
from artiq_pca.imaging.calibration.trap_table import TrapTable, build_trap_table
from artiq_pca.lab import Lab, load_lab
from artiq_pca.limits import MAX_ARRAY_SIDE

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments to `parser`."""
    add_frame_arguments(parser)
    parser.add_argument("--output", type=Path, required=True, metavar="CALIBRATION", help="the file to write")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace an earlier calibration of that name"
    )
    lab = parser.add_mutually_exclusive_group()
    lab.add_argument(
        "--config",
        type=Path,
        metavar="LAB.toml",
        help=f"number the sites as this lab's traps; default: ./{LAB_FILE} if there is one, "
        "unless --array, --sites or --write-traps gives the traps",
    )
    lab.add_argument(
        "--write-traps", type=Path, metavar="FILE", help="write the [traps] table found, as a new lab file"
    )
    parser.add_argument(
        "--species",
        type=int,
        choices=(1, 2),
        help="with --config of a two-species lab: whose frames these are",
    )
    parser.add_argument(
        "--pitch-um",
        type=_parse_pitch,
        help="required with --write-traps: the distance between the closest traps",
    )
    parser.add_argument(
        "--array", type=parse_size_argument, metavar="ROWSxCOLUMNS", help="the traps (default: as found)"
    )
    parser.add_argument("--sites", type=Path, metavar="FILE", help="rough pixel positions, or a calibration")
    parser.add_argument(
        "--dead-edge",
        choices=EDGES,
        action="append",
        default=[],
        help="the side, in the frame, of a grid's outer line that never loads (once for each line)",
    )
    parser.add_argument("--method", choices=METHODS, default=METHODS[0], help="default: %(default)s")
    parser.add_argument("--no-picture", action="store_true", help="do not draw CALIBRATION.png")
    group = parser.add_argument_group("a camera that is turned or mirrored against the trap array")
    group.add_argument("--swap-axes", action="store_true", help="the array's rows run down the frame")
    group.add_argument(
        "--flip-rows", action="store_true", help="row 0 is at the bottom (if swapped, the right)"
    )
    group.add_argument("--flip-columns", action="store_true", help="column 0 is at the right (or the bottom)")
    add_json_argument(parser)


def run(args: argparse.Namespace) -> None:
    """Calibrate, write the output files, and print a summary."""
    _check_output(args.output, args.overwrite)
    _check_traps_file(args)
    if not (args.config or args.array or args.sites or args.write_traps):
        args.config = find_default_lab_file()
    lab = _select_species_lab(_load_traps(args.config) if args.config else None, args.species)
    frames = read_argument_frames(args.frames, args)
    orientation = Orientation(args.swap_axes, args.flip_rows, args.flip_columns)
    calibration = _calibrate_frames(frames, lab, orientation, args)
    traps = build_trap_table(calibration, args.pitch_um, orientation) if args.write_traps else None
    if traps:
        if warning := next((note for note in calibration.notes if MISSING_SITES_TEXT in note), None):
            raise InputError(f"--write-traps needs frames that show every trap. {warning}")
        # The table defines the numbering, so the note that suggests --write-traps is obsolete.
        retained_notes = tuple(note for note in calibration.notes if "--write-traps" not in note)
        calibration = replace(traps.calibration, notes=retained_notes)
    args.output.parent.mkdir(parents=True, exist_ok=True)
    calibration.save(args.output, overwrite=args.overwrite)
    if traps:
        _write_lab_file(traps, args)
    plot_path = None
    if not args.no_picture and find_spec("matplotlib"):
        plot_path = _write_plot(calibration, frames, args.output)
    notes = [*calibration.notes, *_iter_notes(calibration, frames, lab, args)]
    summary = _build_summary(calibration) | {
        "calibration": str(args.output),
        "picture": plot_path,
        "lab": args.config and str(args.config),
        "traps": traps and traps.settings,
        "traps_file": args.write_traps and str(args.write_traps),
        "notes": notes,
    }
    if args.json:
        print_json(summary)
    else:
        _print_report(calibration, summary)
    for note in notes:
        print(f"Note: {note}", file=sys.stderr if args.json else sys.stdout)


def _calibrate_frames(
    frames: Frame, lab: Lab | None, orientation: Orientation, args: argparse.Namespace
) -> Calibration:
    sites = _read_sites(args.sites)
    try:
        return calibrate(
            frames,
            array=args.array,
            sites=sites,
            method=args.method,
            dead_edges=args.dead_edge,
            lab=lab,
            orientation=orientation,
        )
    except InputError as error:
        if args.config and str(error) != NO_ATOMS_ERROR:
            raise InputError(
                f"{error} The expected traps are those of {args.config}. To find the traps from the frames "
                "alone, give --write-traps FILE and no --config."
            ) from None
        if str(error) != NO_ATOMS_ERROR or len(frames) == 1:
            raise
        raise InputError(
            f"{error} They were read as {len(frames)} frames of {format_size(frames.shape[1:])} pixels; if "
            "that is wrong, give --frame-axis or --dataset."
        ) from None


def _parse_pitch(text: str) -> float:
    with suppress(ValueError):
        if 0.4 <= float(text) <= 100:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a distance from 0.4 to 100 micrometres.")


def _load_traps(path: Path) -> Lab:
    """Load the lab at `path`. If it has no valid target, use any one usable trap as a placeholder."""
    try:
        return load_lab(path)
    except InputError as error:
        for site in range(MAX_ARRAY_SIDE if "target" in str(error) else 0):
            try:
                lab = load_lab(path, {"target.sites": [site]})
            except InputError as retry_error:
                if "target" not in str(retry_error):
                    raise retry_error from None
            else:
                logger.warning("%s Calibration needs no target, so it goes on.", error)
                return lab
        raise


def _select_species_lab(lab: Lab | None, species: int | None) -> Lab | None:
    if lab is not None and len(lab.setup.species) > 1:
        if species is None:
            first, second = lab.setup.species
            raise InputError(
                f"The lab has two species, each with its own calibration. Add --species 1 for frames of "
                f"{first.name}, or --species 2 for {second.name}."
            )
        return lab.setup.species[species - 1].lab
    if species == 2:
        raise InputError("--species 2 needs --config with a lab that has [second_species].")
    return lab


def _iter_notes(
    calibration: Calibration, frames: Frame, lab: Lab | None, args: argparse.Namespace
) -> Iterator[str]:
    if calibration.thresholds is not None:
        atoms = (calibration.filter.apply(frames) > calibration.thresholds).sum(axis=1)
        yield from filter(None, [describe_frame_sequence(atoms, args)])
        try:
            if lab:
                calibration.check_matches_lab(lab)
        except InputError as error:
            yield f"Runs of {args.config} would refuse this calibration. {error}"
    if not lab and not args.write_traps and LAB_FILE.is_file():
        yield f"The {LAB_FILE} here was not used. To number the sites as its traps, add --config {LAB_FILE}."
    try:
        if args.write_traps:
            load_lab(args.write_traps)
    except InputError as error:
        yield f"The new lab file needs more settings before it runs. {error}"
    if not args.no_picture and find_spec("matplotlib") is None:
        yield "No picture was drawn: that needs matplotlib, from the [analysis] extra."


def _check_traps_file(args: argparse.Namespace) -> None:
    if args.pitch_um and not args.write_traps:
        raise InputError("--pitch-um scales the table that --write-traps FILE writes. Add that flag.")
    if args.write_traps and (
        args.write_traps.exists() or args.write_traps.resolve() == args.output.resolve()
    ):
        raise InputError(
            f"--write-traps {args.write_traps} is taken, and is never replaced. Choose another name, and "
            "copy the [traps] table from there."
        )
    if args.write_traps and not args.pitch_um:
        raise InputError(
            "--write-traps needs --pitch-um, because frames have no scale. Give the distance between the "
            "closest traps, in micrometres."
        )


def _write_lab_file(traps: TrapTable, args: argparse.Namespace) -> None:
    """Write a complete lab file, with the traps, their calibration and a target that fits."""
    calibration = traps.calibration
    path = args.write_traps
    path.parent.mkdir(parents=True, exist_ok=True)
    if calibration.loading.any():
        loaded_sites = np.flatnonzero(calibration.loading > 0)
    else:
        loaded_sites = np.arange(1)
    distances_px = np.linalg.norm(calibration.sites[loaded_sites] - calibration.sites.mean(axis=0), axis=1)
    central_sites = np.sort(
        calibration.get_trap_indices()[
            loaded_sites[np.argsort(distances_px)[: min(1 + len(loaded_sites) // 4, 16)]]
        ]
    )
    text = (
        f"# The traps that `artiq-pca calibrate` found, along the camera's axes.\n{traps.to_toml()}\n"
        f"# Some traps in the middle. Put your own target here.\n[target]\nsites = {central_sites.tolist()}\n"
    )
    if calibration.thresholds is not None:
        name = args.output.resolve()
        with suppress(ValueError):  # Windows has no path from one drive to another
            name = Path(os.path.relpath(name, path.resolve().parent))
        text += f"\n[camera]\ncalibration_file = {json.dumps(name.as_posix(), ensure_ascii=False)}\n"
    create_file(path, text)


def _is_calibration(path: Path) -> bool:
    return FORMAT.encode() in read_bytes(path)[:200]


def _check_output(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"--output {path} is a folder. Give the name of a file, such as calibration.json.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or add --overwrite to replace it.")
    if path.exists() and path.stat().st_size and not _is_calibration(path):
        raise InputError(f"{path} exists and is no calibration, so it is not replaced. Choose another name.")


def _read_sites(path: Path | None) -> Floats | Calibration | None:
    if path is None:
        return None
    if _is_calibration(path):
        return Calibration.load(path)
    return read_site_list(path)


def _write_plot(calibration: Calibration, frames: Frame, output: Path) -> str:
    from artiq_pca.drawing.calibration_plot import draw_calibration, is_calibration_plot

    # Never overwrite an image that this command did not draw, which may be one of the input frames.
    if output.suffix.lower() == ".json":
        stem = output.stem
    else:
        stem = output.name
    names = (
        output.with_name(f"{stem}-{suffix_index}.png" if suffix_index > 1 else f"{stem}.png")
        for suffix_index in count(1)
    )
    path = next(name for name in names if not name.exists() or is_calibration_plot(name))
    draw_calibration(calibration, frames, path)
    return str(path)


def _build_summary(calibration: Calibration) -> dict[str, Any]:
    rates = {name: getattr(calibration, name) for name in ("false_positive", "false_negative")}
    return {
        "sites": calibration.sites.tolist(),
        "indices": calibration.indices.tolist(),
        "array": calibration.array_shape,
        "frame_shape": calibration.frame_shape,
        "frames": calibration.frame_count,
        "psf_sigma_px": calibration.psf_sigma_px,
        "background": calibration.background_level,
        "thresholds": None if calibration.thresholds is None else calibration.thresholds.tolist(),
        "expected_errors_reliable": calibration.thresholds is not None
        and not any(
            note.startswith(UNRELIABLE_RATES_WARNING.partition("{")[0]) for note in calibration.notes
        ),
        "expected_errors": {
            name: None if rate is None else float(rate.mean()) for name, rate in rates.items()
        },
    }


def _print_report(calibration: Calibration, summary: dict[str, Any]) -> None:
    lines = {
        "Frames": f"{calibration.frame_count} of {format_size(calibration.frame_shape)} pixels",
        "Sites": f"{describe_sites(calibration)}, the first at row {{:.2f}}, column {{:.2f}}".format(
            *calibration.sites[0]
        ),
        "PSF sigma": "{:.2f} x {:.2f} pixels".format(*calibration.psf_sigma_px),
        "Background": f"{calibration.background_level:.5g} counts a pixel, "
        f"noise {calibration.background_noise:.3g}",
    }
    if calibration.thresholds is not None:
        lines["Atoms"] = (
            f"{np.median(calibration.brightness):.4g} counts each, threshold "
            f"{np.median(calibration.thresholds):.4g}, loading {calibration.loading.mean():.1%}"
        )
        rates = (
            f"{rate:.1e}" if rate >= 1e-6 else "under 1e-06" for rate in summary["expected_errors"].values()
        )
        lines["Errors"] = "{} false atoms, {} missed (expected from the two peaks)".format(*rates)
        if not summary["expected_errors_reliable"]:
            lines["Errors"] = "not determined by these frames (see the note)"
    if summary["lab"]:
        lines["Lab"] = f"{summary['lab']}, whose traps number the sites"
    elif not summary["traps_file"]:
        lines["Lab"] = "none. --config LAB.toml matches your traps; --write-traps FILE writes those found"
    lines["Wrote"] = " and ".join(filter(None, map(summary.get, ("calibration", "picture", "traps_file"))))
    for name, text in lines.items():
        print(f"{name:<11} {text}")
