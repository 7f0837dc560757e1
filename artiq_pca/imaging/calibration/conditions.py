"""The lab and camera settings under which a calibration's frames were taken."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from artiq_pca.array_types import Floats

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

# The largest displacement of a trap, in pitches, that keeps a calibration valid: in a grid, in a list of
# positions, and in a list that Align has corrected.
GRID_TOLERANCE = 1e-3
LIST_TOLERANCE = 0.1
ALIGNED_TOLERANCE = 0.4
FREQUENCY_TOLERANCE_MHZ = 1e-3
# The keys of a camera's status that change the position, signal or noise of a site.
CAMERA_KEYS = ("model", "region", "em_gain", "em_gain_mode", "shutter", "global_clear", "global_reset")


class Conditions(BaseModel):
    """What the frames of one species depend on. Arrays have one entry for each site of the lab."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    exposure_ms: float = Field(gt=0)
    species: str | None
    positions_um: tuple[tuple[float, float], ...] = Field(min_length=1)
    #: For a chain, the frequency of each site on the row output and on the column output.
    frequencies_mhz: tuple[tuple[float, float], ...] | None
    swap_axes: bool
    camera: dict[str, bool | float | str] = {}

    @classmethod
    def from_lab(cls, lab: "Lab") -> "Conditions":
        """Return the conditions of `lab`, which is the view of one species."""
        points_um = lab.geometry.points_um
        frequencies_mhz = None
        if lab.setup.needs_rf:
            axes = (lab.get_output_index(0), lab.get_output_index(1))
            frequencies_hz = np.column_stack([lab.to_frequency_hz(axis, points_um[:, axis]) for axis in axes])
            frequencies_mhz = (frequencies_hz / 1e6).round(6).tolist()
        return cls(
            exposure_ms=lab.sequence.exposure_ms,
            species=lab.atoms.species,
            positions_um=tuple((y, x) for y, x in points_um.round(6).tolist()),
            frequencies_mhz=frequencies_mhz,
            swap_axes=lab.aod.swap_axes,
        )

    def add_camera_settings(self, settings: Mapping[str, Any]) -> "Conditions":
        """Return a copy with those of a camera's reported `settings` that affect its frames."""
        camera = {key: settings[key] for key in CAMERA_KEYS if key in settings}
        return self.model_validate(self.model_dump() | {"camera": camera})

    def find_camera_changes(self, settings: Mapping[str, Any]) -> list[str]:
        """Describe each of a camera's reported `settings` that differs from the recorded one."""
        return [
            f"{key} was {value!r}, and is now {settings[key]!r}"
            for key, value in self.camera.items()
            if settings.get(key, value) != value
        ]

    def find_lab_changes(self, lab: "Lab") -> list[str]:
        """Describe each condition that differs in `lab`, which is the view of one species."""
        current = Conditions.from_lab(lab)
        changes = []
        if not np.isclose(current.exposure_ms, self.exposure_ms, rtol=1e-6):
            changes.append(f"exposure_ms was {self.exposure_ms:g}, and is now {current.exposure_ms:g}")
        if self.species and current.species and self.species != current.species:
            changes.append(f"the species was {self.species}, and is now {current.species}")
        displacement_um = measure_displacement(np.array(self.positions_um), np.array(current.positions_um))
        if displacement_um > _get_tolerance(lab) * lab.geometry.pitch_um:
            changes.append(f"[traps] has moved a trap by {displacement_um:.3g} um")
        if (self.frequencies_mhz is None) != (current.frequencies_mhz is None):
            changes.append(f"traps.source has changed to {lab.traps.source!r}")
        elif self.frequencies_mhz and current.frequencies_mhz:
            shift_mhz = np.abs(np.subtract(current.frequencies_mhz, self.frequencies_mhz)).max()
            if shift_mhz > FREQUENCY_TOLERANCE_MHZ:
                changes.append(
                    f"[{lab.aod.table_name}] has moved a frequency of the chain by {shift_mhz:.3g} MHz"
                )
            if current.swap_axes != self.swap_axes:
                changes.append("swap_axes of the chain's AOD has changed")
        return changes


def measure_displacement(old_um: Floats, new_um: Floats) -> float:
    """Return the largest distance between corresponding points [site, 2], after the best shift and rotation.

    Those two only relate the AOD's axes to the traps. The result is infinite if the point counts differ.
    """
    if len(old_um) != len(new_um):
        return np.inf
    old = (old_um - old_um.mean(axis=0)) @ [1j, 1]
    new = (new_um - new_um.mean(axis=0)) @ [1j, 1]
    rotated = old * np.exp(1j * np.angle(np.vdot(old, new)))
    return float(np.abs(rotated - new).max())


def _get_tolerance(lab: "Lab") -> float:
    if not lab.traps.positions_um:
        return GRID_TOLERANCE
    if lab.traps.is_aligned:
        return ALIGNED_TOLERANCE
    return LIST_TOLERANCE
