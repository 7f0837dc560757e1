"""Persistent results of a run: calibrations in ARTIQ's datasets, and proposed settings in files."""

import hashlib
import json
import logging
import os
import shlex
import subprocess
from collections.abc import Iterator, Mapping
from itertools import count, groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from artiq_pca.errors import InputError
from artiq_pca.experiments.lab_source import LAB_FILE, locate_file, locate_lab
from artiq_pca.files.writing import create_unique_file

if TYPE_CHECKING:
    from artiq_pca.imaging.calibration import Calibration
    from artiq_pca.lab import Lab
    from artiq_pca.sim.virtual_lab import VirtualLab

# Result files next to ARTIQ's, including proposed lab settings.


def build_result_path(experiment: Any, suffix: str) -> Path:
    """Return an unused path next to ARTIQ's result file, ``<RID>-<class of experiment>.h5``."""
    return next(path for path in _generate_result_paths(experiment, suffix) if not os.path.lexists(path))


def _generate_result_paths(experiment: Any, suffix: str) -> Iterator[Path]:
    stem = f"{experiment.get_device('scheduler').rid:09}-{type(experiment).__name__}"
    yield Path(stem + suffix).absolute()
    for index in count(2):  # artiq_run gives every run the RID 0
        yield Path(f"{stem}-{index}{suffix}").absolute()


def write_proposal(experiment: Any, changes: Mapping[str, Any]) -> Path:
    """Write `changes`, by dotted key, as a fragment of ``lab.toml``, and print the command that accepts them.

    `experiment` has the argument ``lab_file``. Values are numbers, text, or lists of those.
    """
    # ARTIQ's repository scan imports this module, and must not import pydantic.
    from artiq_pca.lab.toml_writer import SIMULATED_SUFFIX

    is_simulated = hasattr(experiment.get_device("core"), "attach")
    origin = f"{type(experiment).__name__}, RID {experiment.get_device('scheduler').rid}"
    lines = [f"# Proposed by {origin}{SIMULATED_SUFFIX if is_simulated else '.'}"]
    for table, keys in groupby(sorted(key.rsplit(".", 1) for key in changes), lambda parts: parts[0]):
        lines += ["", f"[{table}]"]
        lines += [f"{key} = {json.dumps(changes[f'{table}.{key}'], ensure_ascii=False)}" for _, key in keys]
    path = create_unique_file(_generate_result_paths(experiment, ".toml"), "\n".join(lines) + "\n")
    experiment.set_dataset("pca.proposal_file", str(path), broadcast=True)
    print(_format_accept_instructions(path, experiment.lab_file))
    if is_simulated:
        print("This result is from the virtual lab, so the command refuses it without --allow-simulated.")
    return path


def _format_accept_instructions(proposal: Path, lab_file: str) -> str:
    source = locate_lab(lab_file)
    if source.is_temporary:
        instruction = "run this in your clone of the repository, and commit it"
        lab = source.name.rsplit(" of ", 1)[0]
    elif source.path is None:
        instruction = "make a lab file with `artiq-pca init --lab-only`, and run"
        lab = str(locate_file(LAB_FILE))
    else:
        instruction = "run"
        lab = str(source.path)
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    command = join(["artiq-pca", "accept", str(proposal), "--config", lab])
    return f"The lab file is unchanged. To take this result, {instruction}:\n{command}"


# Persistent results, such as the imaging calibration, stored per lab in ARTIQ's datasets.

# The keys on which an image of the array depends. The target, timing and alignment results are excluded,
# so a lab retains its calibration when its file is tuned, copied or renamed.
IMAGING_KEYS: dict[str, Any] = {
    "name": True,
    "traps": {
        *("rows", "columns", "row_pitch_um", "column_pitch_um"),
        *("row_positions_um", "column_positions_um", "mask", "source"),
    },
    "camera": {"device", "height_px", "width_px"},
    "sequence": {"exposure_ms", "camera_lead_ms", "image_ttl", "camera_ttl", "device", "fragment"},
    "second_species": {"species", "traps", "exposure_ms", "image_ttl"},
}
# For each species: the name under which its calibration is stored, and the key that names a file instead.
CALIBRATION_NAMES = {1: "calibration", 2: "second_calibration"}
CALIBRATION_KEYS = {1: "camera.calibration_file", 2: "second_species.calibration_file"}

logger = logging.getLogger(__name__)


def format_species_suffix(lab: "Lab", species: int) -> str:
    """Return a suffix such as " of species 2", or "" if `lab` has one species."""
    if len(lab.setup.species) > 1:
        return f" of species {species}"
    return ""


def find_calibration_file_key(lab: "Lab") -> str:
    """Return the first key of `lab` that names a calibration file, or "".

    Such a file takes precedence over a stored calibration.
    """
    keys = (
        CALIBRATION_KEYS[species.id] for species in lab.setup.species if species.lab.camera.calibration_file
    )
    return next(keys, "")


class ResultStore:
    """The persistent datasets of `lab`. A virtual lab's are separate from a real apparatus's.

    ``pca.NAME`` is the latest result of any lab, and ``pca.labs.ID.NAME`` the result of one lab.
    """

    def __init__(self, experiment: Any, lab: "Lab", virtual_lab: "VirtualLab | None") -> None:
        self._experiment = experiment
        self._lab = lab
        self._virtual_lab = virtual_lab
        self._prefix = "pca" if virtual_lab is None else "pca.virtual"
        keys = IMAGING_KEYS | ({} if virtual_lab is None else {"simulation": True})
        # Exclude defaults, so that a key added in a later release does not change a lab's digest.
        tables = lab.model_dump(mode="json", include=keys, exclude_defaults=True)
        text = json.dumps({name: table for name, table in tables.items() if table}, sort_keys=True)
        self._digest = hashlib.sha256(text.encode()).hexdigest()[:10]

    def store_result(self, name: str, text: str) -> None:
        """Store `text` as this lab's result `name`."""
        lab_id = self._get_lab_id()
        values = {name: text, f"{name}_lab": lab_id, f"labs.{lab_id}.{name}": text}
        if positions_um := self._lab.traps.positions_um:
            values[f"labs.{lab_id}.positions_um"] = json.dumps(positions_um)
        for key, value in values.items():
            self._experiment.set_dataset(f"{self._prefix}.{key}", value, persist=True, archive=False)

    def load_result(self, name: str) -> str:
        """Return this lab's result `name`, else the latest of any lab, else ""."""
        return self._find_result(name)[0]

    def load_calibration(self, species: int = 1) -> "Calibration":
        """Load the calibration of `species` from the configured file, a dataset or the virtual lab.

        The sources are tried in that order. Raises `InputError` if there is no usable calibration.
        """
        from artiq_pca.imaging.calibration import Calibration

        species_lab = self._lab.setup.species[species - 1].lab
        species_suffix = format_species_suffix(self._lab, species)
        if file := species_lab.camera.calibration_file:
            calibration = Calibration.load(file)
            calibration.check_matches_lab(species_lab)
            print(f"Calibration{species_suffix}: {file}.")
            return calibration
        text, key, is_other_lab = self._find_result(CALIBRATION_NAMES[species])
        if text and not is_other_lab:
            try:
                return self._parse_calibration(text, key, species)
            except InputError as error:
                error_message = f"The stored calibration (dataset {key}) cannot be used. {error}"
                if self._virtual_lab is None:
                    raise InputError(f"{error_message} Or submit Calibrate imaging.") from None
                logger.warning("%s The virtual lab's own is used.", error_message)
        if self._virtual_lab is None:
            cause = "yet."
            if text:
                cause = (
                    f"for this lab. The latest (dataset {key}) was made with another name, other traps, "
                    "another camera or another imaging sequence or exposure."
                )
            raise InputError(
                f"There is no imaging calibration{species_suffix} {cause} Submit Calibrate imaging, "
                f"or name a file as {CALIBRATION_KEYS[species]}."
            )
        print(f"Calibration{species_suffix}: the virtual lab's own.")
        return self._virtual_lab.calibration(species)

    def _parse_calibration(self, text: str, key: str, species: int) -> "Calibration":
        from artiq_pca.imaging.calibration import Calibration

        calibration = Calibration.from_json(text, "It")
        calibration.check_matches_lab(self._lab.setup.species[species - 1].lab)
        print(f"Calibration{format_species_suffix(self._lab, species)}: dataset {key}.")
        return calibration

    def _find_result(self, name: str) -> tuple[str, str, bool]:
        """Return the result `name`, its dataset key, and whether it is known to belong to another lab."""
        lab_id = self._get_lab_id()
        latest_key = name
        lab_key = f"labs.{lab_id}.{name}"
        is_other_lab = self._read_dataset(f"{name}_lab") not in ("", lab_id)
        for key in (lab_key, latest_key) if is_other_lab else (latest_key, lab_key):
            if text := self._read_dataset(key):
                return text, f"{self._prefix}.{key}", is_other_lab and key == latest_key
        return "", "", False

    def _get_lab_id(self) -> str:
        """Return the digest. For explicit trap positions, append an index that identifies the layout."""
        if not self._lab.traps.positions_um:
            return self._digest
        ids = (f"{self._digest}_{index}" for index in count())
        return next(
            lab_id
            for lab_id in ids
            if not (text := self._read_dataset(f"labs.{lab_id}.positions_um"))
            or self._has_same_traps(json.loads(text))
        )

    def _has_same_traps(self, positions_um: list[list[float]]) -> bool:
        """Return whether `positions_um` match the lab's traps, up to a translation and rotation."""
        from artiq_pca.imaging.calibration.conditions import ALIGNED_TOLERANCE, measure_displacement

        displacement_um = measure_displacement(np.array(positions_um), np.array(self._lab.traps.positions_um))
        return displacement_um <= ALIGNED_TOLERANCE * self._lab.geometry.pitch_um

    def _read_dataset(self, key: str) -> str:
        return str(self._experiment.get_dataset(f"{self._prefix}.{key}", "", archive=False))
