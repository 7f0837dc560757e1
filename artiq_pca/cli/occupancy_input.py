"""Read one occupancy from a file, and build the lab in which to plan it."""

import argparse
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from artiq_pca.array_types import Shape
from artiq_pca.cli.common import create_integer_parser, load_lab_from_arguments, parse_size_argument
from artiq_pca.errors import InputError
from artiq_pca.files.occupancies import read_occupancy, read_shots
from artiq_pca.files.targets import has_second_species
from artiq_pca.files.text import read_text
from artiq_pca.lab import Lab
from artiq_pca.lab.loading import MAX_BYTES, parse_toml
from artiq_pca.lab.target_pattern import is_file_pattern
from artiq_pca.planning.problem import SiteStates
from artiq_pca.random_loads import assign_species

logger = logging.getLogger(__name__)
# With no lab file, the second species has the first one's losses, and its name is never shown.
_ANY_SECOND_SPECIES = {"second_species.species": "Rb85"}


def add_shot_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the occupancy file argument, and the flags that select a shot from it."""
    parser.add_argument(
        "occupancy",
        type=Path,
        metavar="OCCUPANCY",
        help="a grid of 1, 0, . (no trap) and 2 (second species), in text or .npy",
    )
    group = parser.add_argument_group(
        "the shot",
        "The file's own shape is the array. With a larger --array, the shot is set in its middle, and the "
        "traps around it are loaded at random.",
    )
    group.add_argument(
        "--shot",
        type=create_integer_parser(0),
        metavar="N",
        help="the file holds one shot a line: take this, from 0",
    )
    group.add_argument(
        "--shot-size", type=parse_size_argument, metavar="ROWSxCOLUMNS", help="default: a square"
    )
    group.add_argument(
        "--seed",
        type=create_integer_parser(0),
        default=0,
        metavar="S",
        help="for the atoms around it; default: 0",
    )


def read_shot(args: argparse.Namespace, changes: dict[str, Any] | None = None) -> tuple[Lab, SiteStates]:
    """Return the lab, with the traps of the occupancy file, and the occupancy of its entire array.

    The occupancy is bool, or uint8 if the lab has two species. The built-in lab has two if the target file
    does.
    """
    changes = changes or {}
    if args.target is None and args.config is None:
        raise InputError("Say what to build: give --target, such as --target 10x10, or a lab with --config.")
    if args.config and not args.array and (position_list_lab := _load_position_list_lab(args, changes)):
        return position_list_lab, _read_position_list_shot(args, position_list_lab)
    atoms, traps = _read_any_grid(args)
    if args.config is None and atoms.dtype != bool:
        changes = changes | _ANY_SECOND_SPECIES
    shape = (atoms.shape[0], atoms.shape[1])
    lab = _load_lab_for_shape(args, shape, changes)
    top, left = ((outer - inner) // 2 for outer, inner in zip(lab.traps.shape, shape, strict=True))
    window = np.s_[top : top + shape[0], left : left + shape[1]]
    occupancy = _draw_random_load(lab, args.seed).astype(atoms.dtype)
    occupancy[window] = atoms
    usable = lab.traps.grid()
    for site in np.argwhere(atoms * ~usable[window])[:1] + np.array([top, left]):
        logger.warning("atoms where the lab has no working trap are left out, such as at %s.", site.tolist())
    if not traps.all():
        usable[window] &= traps
        lab = lab.replace({"traps.mask": list(map("".join, np.where(usable, "1", "0")))})
    return lab, occupancy * usable


def _read_any_grid(args: argparse.Namespace) -> tuple[SiteStates, SiteStates]:
    """Read the shot. A 2 is valid if the lab file, or with no lab file the target, has a second species."""
    if args.config:
        return _read_grid(args, 2 if _read_lab_table(args, "second_species").get("species") else 1)
    try:
        return _read_grid(args, 1)
    except InputError:
        if not (is_file_pattern(args.target) and has_second_species(Path(args.target).expanduser())):
            raise
    return _read_grid(args, 2)


def _read_grid(args: argparse.Namespace, species: int) -> tuple[SiteStates, SiteStates]:
    """Return the atoms and the trap mask of the shot."""
    if args.shot is None and args.shot_size is None:
        atoms, traps = read_occupancy(args.occupancy, species)
        _warn_if_shot_table(args.occupancy, atoms.shape)
        return atoms, traps
    atoms = _read_selected_shot(args, species)
    return atoms, np.ones(atoms.shape, bool)


def _draw_random_load(lab: Lab, seed: int) -> SiteStates:
    """Return a load with each species' `loading_probability`."""
    draws = np.random.default_rng(seed).random(lab.traps.shape)
    probabilities = [
        species.lab.traps.loading_probability * species.trap_source.trap_mask for species in lab.setup.species
    ]
    return assign_species(draws, probabilities)


def _read_lab_table(args: argparse.Namespace, name: str) -> dict[str, Any]:
    """Return the unvalidated table `name` of the lab file, or {} if it is missing."""
    try:
        table = parse_toml(read_text(args.config.expanduser(), limit=MAX_BYTES)).get(name)
    except InputError:
        return {}  # loading the lab reports it, with the file's name
    if isinstance(table, dict):
        return table
    return {}


def _load_position_list_lab(args: argparse.Namespace, changes: dict[str, Any]) -> Lab | None:
    if _read_lab_table(args, "traps").get("positions_um"):
        return load_lab_from_arguments(args, changes)
    return None


def _read_position_list_shot(args: argparse.Namespace, lab: Lab) -> SiteStates:
    """Read a shot for traps listed by position: one line or one column, with one symbol per trap."""
    shots = read_shots(args.occupancy, len(lab.setup.species))
    usable = lab.traps.grid()
    if shots.size == usable.size and not args.shot:
        shot = shots.ravel()
    else:
        shot = _select_shot(args, shots).ravel()
    if shot.size != usable.size:
        raise InputError(
            f"A shot in {args.occupancy} has {shot.size} sites, but {args.config} lists {usable.size} traps. "
            "Give one line with a 1 or a 0 for each trap."
        )
    for site in np.flatnonzero(shot * ~usable)[:1]:
        logger.warning("atoms where the lab has no working trap are left out, such as at %s.", site)
    return shot * usable


def _select_shot(args: argparse.Namespace, shots: SiteStates) -> SiteStates:
    if (args.shot or 0) >= len(shots) or (args.shot is None and len(shots) > 1):
        raise InputError(
            f"{args.occupancy} holds {len(shots)} shots. Give --shot from 0 to {len(shots) - 1}."
        )
    return shots[args.shot or 0]


def _read_selected_shot(args: argparse.Namespace, species: int) -> SiteStates:
    shot = _select_shot(args, read_shots(args.occupancy, species))
    if shot.ndim == 2 and args.shot_size is None:
        return shot
    shape = args.shot_size or (math.isqrt(shot.size),) * 2
    if math.prod(shape) != shot.size or (shot.ndim == 2 and shot.shape != shape):
        actual_size = "x".join(map(str, shot.shape))
        raise InputError(
            f"A shot in {args.occupancy} has {actual_size} sites, which is not {shape[0]}x{shape[1]}. "
            "Give its shape as --shot-size ROWSxCOLUMNS."
        )
    return shot.reshape(shape)


def _warn_if_shot_table(path: Path, shape: tuple[int, ...]) -> None:
    rows, columns = shape
    side = math.isqrt(columns)
    if side * side == columns != rows and (side > 6 or (rows == 1 and side > 3)):
        logger.warning(
            "%s is read as one %dx%d array. If each line is a %dx%d shot, choose one with --shot N.",
            *(path, rows, columns, side, side),
        )


def _load_lab_for_shape(args: argparse.Namespace, shape: Shape, changes: dict[str, Any]) -> Lab:
    message_prefix = f"The occupancy in {args.occupancy} is {shape[0]}x{shape[1]}"
    if args.array:
        if args.array[0] < shape[0] or args.array[1] < shape[1]:
            raise InputError(
                f"{message_prefix}, which does not fit in --array {args.array[0]}x{args.array[1]}."
            )
        return load_lab_from_arguments(args, changes)
    traps_table = _read_lab_table(args, "traps") if args.config else {}
    rows = traps_table.get("rows", shape[0])
    columns = traps_table.get("columns", shape[1])
    if (rows, columns) != shape:
        raise InputError(
            f"{message_prefix}, but the array of {args.config} is {rows}x{columns}. "
            "Check both, or give --array to "
            "set the shot in the middle of a larger array."
        )
    return load_lab_from_arguments(args, changes | {"traps.rows": shape[0], "traps.columns": shape[1]})
