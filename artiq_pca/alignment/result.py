"""The result of an alignment: its metrics, its report and the new lab file."""

import math
from dataclasses import dataclass
from itertools import count
from operator import attrgetter
from pathlib import Path

import numpy as np

from artiq_pca.alignment.by_atoms import MIN_ATOMS, TransportCounts
from artiq_pca.alignment.by_light import SpotMeasurement
from artiq_pca.alignment.frequency_map import Changes, FrequencyMap, RotationEstimate, build_aligned_changes
from artiq_pca.alignment.methods import ATOMS, BOTH, LIGHT
from artiq_pca.array_types import Floats
from artiq_pca.errors import InputError
from artiq_pca.files.writing import create_unique_file
from artiq_pca.lab import Lab, load_lab
from artiq_pca.lab.schema import AXIS_NAMES
from artiq_pca.lab.toml_writer import format_lab_toml
from artiq_pca.rf import error_messages
from artiq_pca.rf.tuning import Tuning

# The minimum arrival fraction, relative to the survival of static atoms.
MIN_ARRIVAL = 0.9


@dataclass(frozen=True)
class Alignment:
    """`lab` is `old_lab` with the measured settings. Use it only if `rejection_reason` is empty."""

    old_lab: Lab
    lab: Lab
    method: str
    frequency_map: FrequencyMap
    by_light: FrequencyMap
    #: The measured rotation that is too small to be written into the lab.
    residual_rotation: RotationEstimate
    spot_measurements: list[SpotMeasurement]
    before: TransportCounts
    after: TransportCounts

    def get_measured_keys(self) -> Changes:
        """Return every measured lab key with its value."""
        return build_aligned_changes(self.old_lab, self.frequency_map)

    def get_changes(self) -> Changes:
        """Return the keys in which `lab` differs from `old_lab`, with their new values."""
        return {
            key: value
            for key, value in self.get_measured_keys().items()
            if attrgetter(key)(self.lab) != attrgetter(key)(self.old_lab)
        }

    @property
    def swapped(self) -> bool:
        """Whether the old lab's ``aod.swap_axes`` was wrong."""
        return self.lab.aod.swap_axes != self.old_lab.aod.swap_axes

    def is_mirrored(self, axis: int) -> bool:
        """Return whether the frequency slope of `axis` has the opposite sign to the old lab's."""
        old = FrequencyMap.from_lab(self.old_lab).mhz_per_site[axis ^ self.swapped]
        return len(self.frequency_map.mhz[axis]) > 1 and old * self.frequency_map.mhz_per_site[axis] < 0

    def compute_offsets_sites(self, other: FrequencyMap, axis: int) -> Floats:
        """Return the position error at each line of `axis` that the frequencies of `other` cause."""
        return (other.mhz[axis] - self.frequency_map.mhz[axis]) / self.frequency_map.mhz_per_site[axis]

    @property
    def rejection_reason(self) -> str:
        """Why the transport test does not confirm the result, or "" if it does."""
        after = self.after
        if after.sent < MIN_ATOMS:
            return f"Only {after.sent} atoms had an empty trap beside them, too few to try the result on."
        if after.arrival_fraction >= MIN_ARRIVAL * after.static_survival > 0.5:
            return ""
        return (
            f"With the new settings the tweezer still delivers only {after.arrived} of {after.sent} atoms, "
            f"while {after.static_survival:.1%} of the others stay. {self._hint}"
        )

    @property
    def _hint(self) -> str:
        cause = {
            LIGHT: f'The optics may shift its picture against that of the atoms: use the method "{BOTH}". ',
            ATOMS: "The AOD may be uneven or distorted, which this method does not measure. ",
        }.get(self.method, "")
        return f"{cause}Check its focus and depth, and try a longer t1 and t2."

    def compute_metrics(self) -> dict[str, float]:
        """Return the numeric results, by names that include their units."""
        metrics = {
            "rotation_deg": self.frequency_map.rotation_deg + self.residual_rotation.degrees,
            "swapped": self.swapped,
            "rows_mirrored": self.is_mirrored(0),
            "columns_mirrored": self.is_mirrored(1),
            "arrival_before": self.before.arrival_fraction,
            "arrival_after": self.after.arrival_fraction,
            "resting_survival": self.after.static_survival,
        }
        if self.spot_measurements:
            metrics["depth_spread_before"] = self.spot_measurements[0].depth_spread
            metrics["depth_spread_after"] = self.spot_measurements[-1].depth_spread
            metrics["skew_sites"] = self.spot_measurements[-1].skew_sites
        if self.method == BOTH:
            shifts = (np.abs(self.compute_offsets_sites(self.by_light, axis)).max() for axis in (0, 1))
            metrics["chromatic_shift_sites"] = float(max(shifts))
        return metrics

    def report(self) -> list[str]:
        """Return the results as lines of text."""
        metrics = self.compute_metrics()
        lines = []
        if self.swapped:
            key = f"{self.lab.aod.table_name}.swap_axes"
            lines.append(f"The axes were swapped: {key} is now {str(self.frequency_map.swapped).lower()}.")
        for axis, mhz in enumerate(self.frequency_map.mhz):
            line = f"{AXIS_NAMES[axis].capitalize()}: {mhz[0]:.3f} to {mhz[-1]:.3f} MHz"
            if self.is_mirrored(axis):
                line += "; this axis was mirrored"
            elif not self.swapped:
                max_offset = np.abs(
                    self.compute_offsets_sites(FrequencyMap.from_lab(self.old_lab), axis)
                ).max()
                line += f"; the old frequencies were off by up to {max_offset:.2f} sites"
            lines.append(f"{line}.")
        lines += self._describe_rotation()
        if self.spot_measurements:
            lines.append(
                "Spread of depths, with noise: {depth_spread_before:.1%} before, {depth_spread_after:.1%} "
                "after. Rotation and distortion leave up to {skew_sites:.2f} sites.".format(**metrics)
            )
        if self.method == BOTH:
            lines.append(f"Atoms moved the result by up to {metrics['chromatic_shift_sites']:.2f} sites.")
        lines.append(
            f"Atoms that arrive one site on: {self.before.arrived} of {self.before.sent} before, "
            f"{self.after.arrived} of {self.after.sent} after."
        )
        return lines

    def _describe_rotation(self) -> list[str]:
        rotation_deg = self.compute_metrics()["rotation_deg"]
        offset_sites = self.residual_rotation.compute_offset_sites(self.frequency_map)
        line = f"The array is turned by {rotation_deg:.2f} degrees against the AOD"
        if self.residual_rotation.error_deg:
            line += f", give or take {self.residual_rotation.error_deg:.2f}"
        if self.frequency_map.rotation_deg != self.old_lab.traps.rotation_deg:
            line += ", and the new settings allow for that"
        elif offset_sites >= 0.01:
            line += (
                f". That is left as it is, since it costs only {offset_sites:.2f} sites, within the tolerance"
            )
        lines = [f"{line}."]
        if self.lab.traps.positions_um != self.old_lab.traps.positions_um:
            lines.append("traps.positions_um now says where the AOD finds each trap.")
        return lines

    def _find_geometry_warnings(self) -> list[str]:
        old = self.old_lab
        new = self.lab
        warnings = []
        if new.cycle.planner != old.cycle.planner:
            warnings.append(
                f"The traps do not lie on rows and columns of the AOD, which {old.cycle.planner!r} "
                f"needs, so cycle.planner is now {new.cycle.planner!r}. Moves will take longer. To keep the "
                "old planner, turn the AOD or the traps' pattern, and align again."
            )
        if not np.array_equal(old.target_grids(), new.target_grids()):
            warnings.append("With the traps moved, the sites that must end empty differ. Check [target].")
        return warnings

    def get_warnings(self) -> list[str]:
        """Return the warnings about `lab`, each with a recommendation."""
        warnings = self._find_geometry_warnings()
        if self.spot_measurements and not self.spot_measurements[-1].is_converged:
            warnings.append(
                f"The spots still asked for corrections after {len(self.spot_measurements)} passes. The beam "
                "may drift, or the AOD or its amplifier may be saturated."
            )
        after = self.after
        losses = self.lab.losses
        expected_losses = after.sent * (
            1 - after.static_survival * (1 - losses.per_transfer) ** 2 * (1 - losses.per_site)
        )
        if not self.rejection_reason and after.sent - after.arrived > expected_losses + 3 * math.sqrt(
            expected_losses + 1
        ):
            warnings.append(
                f"The tweezer lost {after.sent - after.arrived} of {after.sent} atoms, where [losses] and "
                f"the atoms at rest account for {expected_losses:.0f}. {self._hint}"
            )
        old_axes = Tuning(self.old_lab).axes
        for output, (old, new) in enumerate(zip(old_axes, Tuning(self.lab).axes, strict=True)):
            axis = self.lab.get_output_index(output)
            table = self.lab.get_aod_table_name(axis)
            if new.tones < min(old.tones, len(self.frequency_map.lines[axis])):
                warnings.append(
                    f"An even comb needs stronger tones where the AOD is weak, so the limits of {table} "
                    f"allow {new.tones} tones in place of {old.tones}. To keep them all, set tones back, "
                    "remove tone_amplitude, and raise the laser's power."
                )
            if new.tone_amplitude < 0.99 * old.tone_amplitude:
                warnings.append(
                    f"The limits of {table} leave no room for stronger tones, so all are weaker. Give the "
                    f"laser {(old.tone_amplitude / new.tone_amplitude) ** 2:.2f} times the power."
                )
            for site in np.flatnonzero(~new.in_band)[:1]:
                warnings.append(str(error_messages.create_edge_band_error(self.lab, axis, int(site) - 1)))
        return warnings

    def save(self, beside: Path, origin: str) -> Path:
        """Write the complete lab to a new file in the directory of `beside`."""
        return save_lab(
            self.lab, beside, [origin, *self.report(), *self.get_warnings()], self.rejection_reason
        )


def save_lab(lab: Lab, beside: Path, notes: list[str], rejection_reason: str) -> Path:
    """Write `lab`, with `notes` as comments, to a new file in the directory of `beside`, and verify it."""
    stem = beside.stem.split("-aligned")[0] + ("-aligned-unproven" if rejection_reason else "-aligned")
    text = (
        "".join(f"# {' '.join(note.split())}\n" for note in (*notes, rejection_reason) if note)
        + "\n"
        + format_lab_toml(lab)
    )
    path = create_unique_file((beside.with_name(f"{stem}-{index}.toml") for index in count(1)), text)
    try:
        if load_lab(path).to_dict() != lab.to_dict():
            raise InputError(f"{path} did not read back as the lab that was written.")
    except BaseException:
        path.unlink()
        raise
    return path
