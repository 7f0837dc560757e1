"""Build a validated lab from settings and changes, with the files that they name inlined.

`Lab.replace` calls this module, so its functions receive the class `Lab` as `schema`.
"""

import copy
import logging
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from artiq_pca.errors import InputError
from artiq_pca.files.occupancies import read_occupancy
from artiq_pca.files.positions import read_positions_um
from artiq_pca.files.targets import TOLERANCE, match_to_traps, read_register, read_target
from artiq_pca.files.text import (
    check_document_limits,
)
from artiq_pca.lab.derivation import derive_unset_values
from artiq_pca.lab.target_pattern import is_file_pattern
from artiq_pca.lab.traps import TargetSettings, Traps
from artiq_pca.lab.validation_messages import format_validation_error
from artiq_pca.lab.views import apply_chain_settings

if TYPE_CHECKING:
    from artiq_pca.lab.schema import Lab

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
# A change to one of these keys removes the mutually exclusive keys of the same table.
EXCLUSIVE_KEYS = {
    "timing.t2_us": ("speed_um_per_ms",),
    "timing.speed_um_per_ms": ("t2_us",),
    "target.pattern": ("corner", "sites"),
    "target.sites": ("corner", "pattern"),
}


def validate_settings(schema: type["Lab"], settings: Mapping[str, Any]) -> "Lab":
    """Return the lab that `settings` describes, or raise `InputError`. Reads no file."""
    check_document_limits(settings, "the lab description")
    _check_version(settings)
    try:
        return apply_chain_settings(schema.model_validate(settings))
    except ValidationError as error:
        raise InputError(format_validation_error(error, schema)) from None


def build_lab(
    schema: type["Lab"], settings: Mapping[str, Any], changes: Mapping[str, Any], base_directory: Path
) -> "Lab":
    """Return the validated lab for `settings` with `changes`, by dotted key, applied.

    File names in `settings` are relative to `base_directory`; those in `changes`, to the working directory.
    """
    _check_version(settings)
    tables = copy.deepcopy(dict(settings))
    for key, value in changes.items():
        *names, leaf = key.split(".")
        table = tables
        for name in names:
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise InputError(f"{name} = {table!r} must be a table. Write [{name}] with its keys below.")
        for exclusive_key in EXCLUSIVE_KEYS.get(key, ()):
            if f"{names[0]}.{exclusive_key}" not in changes:
                table.pop(exclusive_key, None)
        table[leaf] = str(value) if isinstance(value, PathLike) else value

    def resolve_file_path(key: str) -> Path | None:
        name, leaf = key.split(".")
        value = tables[name].get(leaf) if isinstance(tables.get(name), dict) else None
        if not isinstance(value, str) or not value or not is_file_pattern(value):
            return None
        return (Path.cwd() if key in changes else base_directory) / Path(value).expanduser()

    for name in ("camera", "second_species"):
        if calibration_path := resolve_file_path(f"{name}.calibration_file"):
            tables[name]["calibration_file"] = str(calibration_path)
    if mask_path := resolve_file_path("traps.mask"):
        tables["traps"]["mask"] = _read_mask(mask_path)
    if positions_path := resolve_file_path("traps.positions_um"):
        tables["traps"]["positions_um"] = read_positions_um(positions_path).tolist()
    if pattern_path := resolve_file_path("target.pattern"):
        _inline_target(tables, pattern_path)
    if changes.keys() & {"target.pattern", "target.sites"} and "target.species" not in changes:
        _drop_stale_species_split(tables["target"])
    return derive_unset_values(_select_compatible_planner(validate_settings(schema, tables)))


def _drop_stale_species_split(target: dict[str, Any]) -> None:
    """Remove ``target.species`` if it lists the previous target's sites, or the new pattern has 2s."""
    pattern = target.get("pattern")
    has_twos = isinstance(pattern, list | tuple) and any("2" in str(row) for row in pattern)
    if has_twos or isinstance(target.get("species"), list | tuple):
        target.pop("species", None)


def _select_compatible_planner(lab: "Lab") -> "Lab":
    """Return `lab` with the planner "auto" if the default planner does not support it.

    The default planner needs a grid and a single species. An explicitly set planner is never replaced.
    """
    if "planner" in lab.cycle.model_fields_set or (lab.geometry.grid and len(lab.setup.species) == 1):
        return lab
    if lab.geometry.grid:
        reason = "The lab has two species"
    else:
        reason = "The traps lie on no grid of the AOD"
    logger.warning("%s, so the planner is 'auto', not %r.", reason, lab.cycle.planner)
    return lab.copy_with_changes(cycle=lab.cycle.copy_with_changes(planner="auto"))


def _read_mask(path: Path) -> list[str]:
    return ["".join("1" if trap else "0" for trap in row) for row in read_occupancy(path)[0]]


def _inline_target(tables: dict[str, Any], path: Path) -> None:
    try:
        traps = Traps.model_validate(tables.get("traps", {}))
        corner = TargetSettings.model_validate(tables["target"]).corner
    except ValidationError:
        return  # validation of the full lab reports it, with the table's name
    if traps.positions_um and (register := read_register(path)):
        # A register's coordinates are relative to the traps, so match before rotating to the AOD's axes.
        tolerance_um = max(traps.tolerance_um, TOLERANCE * traps.geometry.pitch_um)
        symbols = np.full(traps.shape, "0")
        symbols[match_to_traps(register, np.array(traps.positions_um), tolerance_um)] = np.where(
            register.filled, "1", "x"
        )
        tables["target"].update(pattern=["".join(symbols)], corner=None)
        return
    pattern_rows, corner = read_target(path, traps.get_lines_um(0), traps.get_lines_um(1), corner)
    tables["target"].update(pattern=pattern_rows, corner=corner)


def _check_version(settings: Mapping[str, Any]) -> None:
    version = settings.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"format_version = {version} is newer than this release reads ({FORMAT_VERSION}). "
            "Upgrade artiq-pca."
        )
