"""Conversion of target specifications into the targets that a run selects per shot."""

import re
from collections.abc import Mapping
from os import PathLike
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np

from artiq_pca.errors import InputError
from artiq_pca.experiments.lab_source import locate_file

if TYPE_CHECKING:
    from artiq_pca.cycle.records import CycleTarget
    from artiq_pca.lab import Lab

SITE_LIST = re.compile(r"\s*\d{1,9}(\s*,\s*\d{1,9})*[\s,]*")


def build_target_changes(target_spec: Any) -> dict[str, Any]:
    """Return the lab changes, by dotted key, that configure the target `target_spec`.

    `target_spec` is a value for ``target.pattern``; site indices, as a list or comma-separated text; a bool
    array, or an array of 0, 1 and 2 for two species; or a dict with the keys of ``[target]``.
    """
    from artiq_pca.lab.target_pattern import is_file_pattern

    if isinstance(target_spec, Mapping):
        changes = {f"target.{key}": value for key, value in target_spec.items() if key != "pattern"}
        return changes | (build_target_changes(target_spec["pattern"]) if "pattern" in target_spec else {})
    if isinstance(target_spec, str) and SITE_LIST.fullmatch(target_spec):
        return {"target.sites": [int(site) for site in re.findall(r"\d+", target_spec)]}
    if isinstance(target_spec, str | PathLike):
        return {
            "target.pattern": locate_file(target_spec)
            if target_spec and is_file_pattern(str(target_spec))
            else target_spec
        }
    try:
        values = np.asarray(target_spec)
    except ValueError:  # its rows differ in length
        values = np.array(None)
    if values.ndim == 1 and values.dtype.kind == "U":
        return {"target.pattern": values.tolist()}
    # Site indices are unique, so more than three values out of 0, 1 and 2 are per-trap species codes.
    if (
        values.ndim == 1
        and values.dtype.kind in "iu"
        and len(values) > 3
        and np.isin(values, (0, 1, 2)).all()
    ):
        values = values[np.newaxis]
    if values.ndim == 1 and values.dtype.kind in "biu":
        return {"target.sites": (np.flatnonzero(values) if values.dtype == bool else values).tolist()}
    if values.ndim == 2 and np.isin(values, (0, 1, 2)).all():
        return {"target.pattern": ["".join(str(int(value)) for value in row) for row in values]}
    raise InputError(
        f"{target_spec!r:.60} is not a target. "
        "Give a size such as '8x8', a file, site numbers, or a bool array."
    )


def build_cycle_target(lab: "Lab", target_spec: Any, name: str | None, index: int) -> "CycleTarget":
    """Build the target `target_spec` on the traps of `lab`.

    If `name` is None, it is taken from a short text or file name, or else from `index`.
    """
    from artiq_pca.cycle.names import MAX_NAME_BYTES, check_name
    from artiq_pca.cycle.records import build_lab_target

    if name is None:
        if isinstance(target_spec, str | PathLike):
            text = PurePath(target_spec).name.strip()
        else:
            text = ""
        is_valid_name = text.isprintable() and 0 < len(text.encode()) <= MAX_NAME_BYTES
        name = text if is_valid_name else f"target {index}"
    check_name(name, "target")
    try:
        changed_lab = lab.replace(build_target_changes(target_spec))
        _check_same_layout(lab, changed_lab)
        return build_lab_target(changed_lab, name)
    except InputError as error:
        raise InputError(f"Target {index} ({name}): {error}") from None


def _check_same_layout(lab: "Lab", changed_lab: "Lab") -> None:
    """Raise `InputError` unless the run's sorted layout fits the target of `changed_lab`.

    A run has one sorted layout, which must contain the target's sites at the same spacings.
    """
    chain = lab.setup.chain
    changed_chain = changed_lab.setup.chain
    if chain is None or changed_chain is None:
        return
    target_mask = changed_lab.target_grids()[0]
    for line in chain.lines:
        sites = line[target_mask.flat[line]]
        positions_um = chain.sorted_um[..., chain.axis].flat[sites]
        changed_positions_um = changed_chain.sorted_um[..., changed_chain.axis].flat[sites]
        if not (
            chain.usable.flat[sites].all()
            and np.allclose(np.diff(positions_um), np.diff(changed_positions_um))
        ):
            raise InputError(
                "it needs other spacings than the chain has once it is sorted, and a run keeps those of the "
                "lab's own target. Keep target.spacing_um, and choose sites within that target."
            )
