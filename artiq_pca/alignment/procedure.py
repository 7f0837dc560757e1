"""Align each AOD of a lab, and combine the results."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from artiq_pca.alignment.atom_detection import MultiSpeciesDetector
from artiq_pca.alignment.by_atoms import (
    KnockoutScanner,
    TransportCounts,
    measure_static_survival,
    measure_transport,
)
from artiq_pca.alignment.by_light import (
    MAX_MEASUREMENTS,
    SpotFinder,
    SpotMeasurement,
    create_skew_error,
    measure_spots,
    measure_trap_offsets,
    search_frequency_map,
)
from artiq_pca.alignment.comb_equalisation import CombEqualisation, equalise_comb
from artiq_pca.alignment.frequency_map import (
    Changes,
    FrequencyMap,
    RotationEstimate,
    build_aligned_lab,
    build_probe_lab,
    check_band,
)
from artiq_pca.alignment.methods import ATOMS, DEFAULT_METHOD, LIGHT, METHODS, SPOTS_PER_LINE, TOLERANCE_SITES
from artiq_pca.alignment.result import Alignment, save_lab
from artiq_pca.alignment.steps import AlignmentFailed, Script, StepExecutor
from artiq_pca.errors import InputError, suggest_choice
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.lab import Lab

# Alignment of one AOD: find the tweezer, set frequencies and amplitudes, and verify them on atoms.


def align(
    rig: StepExecutor,
    lab: Lab,
    calibration: Calibration | MultiSpeciesDetector,
    method: str = DEFAULT_METHOD,
    *,
    spots_per_line: int = SPOTS_PER_LINE,
    tolerance_sites: float = TOLERANCE_SITES,
    say: Callable[[str], None] = lambda _: None,
) -> Alignment:
    """Align the single AOD of `lab`, or raise `AlignmentFailed`. `say` receives a message for each stage.

    `spots_per_line` is the number of spots per row and column in one pass. `tolerance_sites` is the
    acceptable position error: a grid rotation that causes less is not applied, and a distortion that causes
    more is rejected.
    """
    if method not in METHODS:
        raise InputError(f"There is no alignment method {method!r}. {suggest_choice(method, METHODS)}")
    if isinstance(calibration, MultiSpeciesDetector):
        detector = calibration
    else:
        detector = MultiSpeciesDetector([calibration])
    frequency_map = FrequencyMap.from_lab(lab)
    detector.calibration.check_matches_lab(lab)
    measurements: list[SpotMeasurement] = []
    if method != ATOMS:  # first, while the traps are likeliest to be empty
        frequency_map, measurements = _align_by_light(
            rig, lab, SpotFinder(frequency_map, detector), spots_per_line, tolerance_sites, say
        )
    by_light = frequency_map
    residual_rotation = measurements[-1].rotation if measurements else RotationEstimate()

    say("Trying the old settings on atoms.")
    loading, survival, before = rig.run(lab, _measure_baseline(lab, detector))
    scanner = KnockoutScanner(rig, lab, detector, loading, survival)
    if method == ATOMS:
        say("Looking for the tweezer's track through the atoms, across the whole band.")
        frequency_map = scanner.search_band(frequency_map, tolerance_sites)
        check_band(lab, frequency_map)
    if method != LIGHT:
        say("Scanning each row and column for the loss of atoms.")
        frequency_map, atom_rotation = scanner.refine_map(frequency_map, tolerance_sites)
        # Light measures the rotation far more precisely, so its estimate is preferred while it is valid.
        if not measurements or frequency_map.rotation_deg != by_light.rotation_deg:
            residual_rotation = atom_rotation

    say("Trying the new settings on atoms.")
    aligned = build_aligned_lab(lab, frequency_map)
    after = rig.run(aligned, measure_transport(aligned, detector))
    return Alignment(
        lab, aligned, method, frequency_map, by_light, residual_rotation, measurements, before, after
    )


def _align_by_light(
    executor: StepExecutor,
    lab: Lab,
    finder: SpotFinder,
    spots_per_line: int,
    tolerance_sites: float,
    on_progress: Callable[[str], None],
) -> tuple[FrequencyMap, list[SpotMeasurement]]:
    on_progress("Looking for the tweezer's spot.")
    frequency_map = search_frequency_map(executor, lab, FrequencyMap.from_lab(lab), finder, tolerance_sites)
    measurements = []
    for pass_index in range(1, MAX_MEASUREMENTS + 1):
        on_progress(f"Measuring each row's and column's spot, pass {pass_index}.")
        check_band(lab, frequency_map)
        finder.set_frequency_map(frequency_map)
        probe = build_probe_lab(lab, frequency_map, frequency_map.mhz)
        measurements.append(
            last := executor.run(
                probe, measure_spots(probe, frequency_map, finder, spots_per_line, pass_index)
            )
        )
        if last.shear_sites > tolerance_sites and not lab.traps.positions_um:
            raise create_skew_error(last.slants, last.shear_sites, tolerance_sites)
        should_rotate = last.rotation.should_apply(lab, frequency_map, tolerance_sites)
        if (last.is_converged and not should_rotate) or pass_index == MAX_MEASUREMENTS:
            break  # return the settings that were measured, without a further correction
        frequency_map = last.correct_frequency_map(probe, frequency_map).add_rotation(
            last.rotation.degrees * should_rotate
        )
    if lab.traps.positions_um:
        on_progress("Measuring the spot on each trap.")
        trial_lab = build_aligned_lab(lab, frequency_map)
        frequency_map = replace(
            frequency_map,
            positions=frequency_map.positions
            - executor.run(trial_lab, measure_trap_offsets(trial_lab, finder)),
        )
    return frequency_map, measurements


def _measure_baseline(
    lab: Lab, detector: MultiSpeciesDetector
) -> Script[tuple[float, float, TransportCounts]]:
    loading, survival = yield from measure_static_survival(lab, detector)
    return loading, survival, (yield from measure_transport(lab, detector))


# Alignment of all AODs of a lab, combined into one new lab.

AodAlignment = Alignment | CombEqualisation
NEGLIGIBLE_SITES = 0.05


@dataclass(frozen=True)
class LabAlignment:
    """The combined result of `parts`, one for each AOD.

    `lab` is the old lab with `changes`. Use it only if `rejection_reason` is empty.
    """

    lab: Lab
    changes: Changes
    parts: list[AodAlignment]
    #: For each AOD, the largest difference of its trap positions from the first AOD's, in sites.
    offsets_sites: list[float]
    tolerance_sites: float

    @property
    def rejection_reason(self) -> str:
        """Why the result should not be used, or "" if it is valid."""
        reasons = self._collect_lines(lambda part: [part.rejection_reason] if part.rejection_reason else [])
        return " ".join(reasons or self._iter_offset_warnings(self.tolerance_sites, np.inf))

    def report(self) -> list[str]:
        """Return the results as lines of text."""
        return self._collect_lines(lambda part: part.report())

    def get_warnings(self) -> list[str]:
        """Return the warnings about `lab`, each with a recommendation."""
        offset_warnings = self._iter_offset_warnings(NEGLIGIBLE_SITES, self.tolerance_sites)
        return [*self._collect_lines(lambda part: part.get_warnings()), *offset_warnings]

    def save(self, beside: Path, origin: str) -> Path:
        """Write the complete lab to a new file in the directory of `beside`."""
        return save_lab(
            self.lab, beside, [origin, *self.report(), *self.get_warnings()], self.rejection_reason
        )

    def _collect_lines(self, get_lines: Callable[[AodAlignment], list[str]]) -> list[str]:
        return [
            _prefix_aod_name(self.lab, aod_index, line)
            for aod_index, part in enumerate(self.parts)
            for line in get_lines(part)
        ]

    def _iter_offset_warnings(self, min_sites: float, max_sites: float) -> Iterator[str]:
        for aod_id, offset in enumerate(self.offsets_sites, 1):
            if min_sites < offset <= max_sites:
                yield (
                    f"AOD {aod_id} misses some traps by {offset:.2f} sites, because it is turned or "
                    "distorted against AOD 1, and the lab has one set of positions for all. Turn it to "
                    "match the first."
                )


def align_lab(
    executor: StepExecutor,
    lab: Lab,
    calibrations: Sequence[Calibration],
    method: str,
    *,
    spots_per_line: int = SPOTS_PER_LINE,
    tolerance_sites: float = TOLERANCE_SITES,
    say: Callable[[str], None] = lambda _: None,
) -> LabAlignment:
    """Run `align` for every AOD, with one calibration per species. For a chain, equalise its comb instead.

    The first AOD defines the trap positions, and the others are aligned to those.
    """
    if lab.setup.needs_rf and method == ATOMS:
        raise InputError(
            f"The method \"{ATOMS}\" cannot even a chain's comb. Put a filter that dims the tweezers' light "
            f'in front of the camera, and select the method "{LIGHT}".'
        )
    changes: Changes = {}
    parts: list[AodAlignment] = []
    offsets_sites = []
    for aod in lab.setup.aods:
        aod_index = aod.index
        species = aod.species_ids[0]
        # Pass on only the first AOD's trap positions: the others start from their own old frequencies.
        shared = {key: value for key, value in changes.items() if not key.startswith("aod.")}
        view = lab.replace(shared).setup.create_view(species, aod_index)
        detector = MultiSpeciesDetector(calibrations, species)

        def report_progress(text: str, aod_index: int = aod_index) -> None:
            say(_prefix_aod_name(lab, aod_index, text))

        try:
            if (chain := view.setup.chain) is not None:
                detector.calibration.check_matches_lab(view)
                parts.append(equalise_comb(executor, view, chain, detector, spots_per_line, report_progress))
            else:
                options = {
                    "spots_per_line": spots_per_line,
                    "tolerance_sites": tolerance_sites,
                    "say": report_progress,
                }
                parts.append(align(executor, view, detector, method, **options))  # type: ignore[arg-type]
        except AlignmentFailed as failure:
            raise AlignmentFailed(_prefix_aod_name(lab, aod_index, str(failure))) from None
        changes |= _get_lab_changes(lab, view, parts[-1])
        moved_um = parts[-1].lab.geometry.points_um - view.geometry.points_um
        offsets_sites.append(
            float(np.hypot(*moved_um.T).max() / view.geometry.pitch_um) if aod_index else 0.0
        )
    return LabAlignment(lab.replace(changes), changes, parts, offsets_sites, tolerance_sites)


def _get_lab_changes(lab: Lab, view: Lab, part: AodAlignment) -> Changes:
    """Return the changes of `part` as keys of the complete `lab`.

    An additional AOD sets all of its keys, since it would otherwise inherit the first AOD's.
    """
    if view.aod_number:
        aod_changes = {
            key: value for key, value in part.get_measured_keys().items() if key.startswith("aod.")
        }
        return {key.replace("aod", view.aod.table_name, 1): value for key, value in aod_changes.items()}
    changes = part.get_changes()
    if "target.sites" in changes and len(lab.setup.species) > 1:
        # The view has only one species' sites.
        target_species = lab.setup.target_species
        changes["target.sites"] = np.flatnonzero(target_species).tolist()
        changes["target.species"] = np.flatnonzero(target_species == 2).tolist()
    return changes


def _prefix_aod_name(lab: Lab, aod_index: int, text: str) -> str:
    if lab.aod.count == 1:
        return text
    return f"AOD {aod_index + 1}: {text}"
