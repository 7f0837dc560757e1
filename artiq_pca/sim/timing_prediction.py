"""Predict survival from trial moves, and recommend t1, t2 and the sweep shape.

Each trial uses the first species and AOD of its lab. For another, pass a view from
`physics.model.build_lab_views`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise, product
from typing import Any, NamedTuple, get_args

import numpy as np

from artiq_pca.array_types import Floats
from artiq_pca.errors import InputError, Unplayable
from artiq_pca.jit import COMPILED
from artiq_pca.lab import Lab
from artiq_pca.lab.loading import parse_lab_dict
from artiq_pca.lab.motion import MOTION_POWERS, compute_sweep_us
from artiq_pca.lab.tables import MAX_DURATION_US, MIN_DURATION_US, TimingSettings
from artiq_pca.physics.deflector import ACOUSTIC_STATE_DTYPE, STROBE_IGNORED_WARNING
from artiq_pca.physics.heating import TrialLine, build_heating_model, build_trial_line, compute_thermal_loss
from artiq_pca.physics.integrator import CUTOFF_WAISTS, GaussianBeam, MotionModel, Records
from artiq_pca.physics.model import (
    DEFAULT_SITE_STEPS,
    NO_NUMBA_WARNING,
    build_lab_model,
    build_lab_models,
    build_lab_views,
    compute_min_site_steps,
    describe_assumptions,
    describe_missing_keys,
)
from artiq_pca.physics.thermal_ensemble import ThermalEnsemble, build_trap_line, build_tweezer_samples
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.devices import describe_device
from artiq_pca.rf.patterns import build_pattern_plan, iter_bus_rows
from artiq_pca.sim.aod import VirtualAods
from artiq_pca.sim.sampling import sample_trace
from artiq_pca.sim.traps import describe_beating

# Trial moves of one atom along a line of empty traps, simulated from the RF of the lab's back end.

# The waypoints that evaluate a setting: four moves of different lengths, with no cooling.
TRIAL_WAYPOINTS = (0, 1, 3, 8, 5)
# A setting is safe if the trial moves, or `PASSES` passes at the clearance, lose at most this fraction. It is
# below the loss of the trial's eight transfers at the best published rate.
MAX_LOSS = 0.01
PASSES = 10
# The axis keys that describe the lab's trap positions, which do not apply to a trial line.
AXIS_MAPPING_KEYS = ("frequencies_mhz", "step_mhz", "flattening")


class TrialResult(NamedTuple):
    """The fraction of atoms that survive, and their mean energy gain (None if none survives).

    `loss` includes the thermal loss implied by that gain, so it resolves losses too rare for the trial to
    sample.
    """

    survival: float
    energy_gain_uk: float | None
    loss: float


def require_motion_model(lab: Lab) -> MotionModel:
    """Return the lab's motion model. Raise `InputError` if it has none, or if the lab strobes."""
    if lab.timing.strobe_mhz:
        raise InputError(STROBE_IGNORED_WARNING)
    if (model := build_lab_model(lab)) is None:
        raise InputError(f"This lab does not give its atoms and beams. {describe_missing_keys(lab)}")
    return model


def simulate_move(lab: Lab, sites: int, moves: int = 1, atoms: int = 2000, seed: int = 0) -> TrialResult:
    """Simulate `moves` alternating moves of an atom by `sites` columns. Only motional losses are included."""
    model = require_motion_model(lab)
    line = build_trial_line(lab, axes=(1,))
    line_lab = build_line_lab(lab, line, sites)
    forward, backward = (
        compute_move_samples(line_lab, model, waypoints) for waypoints in ((0, sites), (sites, 0))
    )
    ensemble = ThermalEnsemble(model, model.static, atoms, seed)
    for move in range(moves):
        ensemble.integrate_motion(
            *_build_trial_beams(
                lab, backward if move % 2 else forward, line.compute_traps_um([0, sites]), model.static
            )
        )
    return _evaluate_ensembles(model, [ensemble], line.site_um * sites * (moves % 2))


def simulate_trial_moves(
    lab: Lab, changes: dict[str, Any] | None = None, atoms: int = 96, seed: int = 0
) -> TrialResult:
    """Simulate `TRIAL_WAYPOINTS` in shallow, nominal and deep traps, with `changes` applied by dotted key.

    Raises `Unplayable` if the back end cannot play the moves.
    """
    line = build_trial_line(lab)
    waypoints = [line.stride * waypoint for waypoint in TRIAL_WAYPOINTS]
    line_lab = build_line_lab(lab, line, max(waypoints), changes)
    model = require_motion_model(line_lab)
    samples = compute_move_samples(line_lab, model, waypoints)
    ensembles = []
    # Three equal groups at these offsets from the mean reproduce the lab's standard deviation.
    for group, factor in enumerate(1 + lab.traps.depth_spread * np.sqrt(1.5) * np.array([-1, 0, 1])):
        static, moving_tweezer = (beam._replace(depth_uk=beam.depth_uk * float(factor)) for beam in model[:2])
        ensembles.append(
            ThermalEnsemble(
                model._replace(static=static, moving_tweezer=moving_tweezer),
                static,
                atoms // 3,
                3 * seed + group,
            )
        )
        ensembles[-1].integrate_motion(
            *_build_trial_beams(lab, samples, line.compute_traps_um(waypoints), static)
        )
    return _evaluate_ensembles(model, ensembles, line.site_um * waypoints[-1])


def simulate_passing_tweezer(lab: Lab, distance_um: float, atoms: int = 300) -> TrialResult:
    """Simulate a tweezer that passes a trapped atom `PASSES` times at `distance_um`, at the mean speed."""
    model = require_motion_model(lab)
    cutoff_um = CUTOFF_WAISTS * model.moving_tweezer.waist_um
    steps = round(2 * cutoff_um / build_trial_line(lab).site_um * lab.t2_us / model.step_us)
    samples = build_tweezer_samples(
        np.linspace(-cutoff_um, cutoff_um, max(steps, 2)), np.ones(max(steps, 2)), model
    )
    samples["um"][:, 0] = distance_um
    ensemble = ThermalEnsemble(model, model.static, atoms)
    static_trap = build_trap_line([0.0], model.static.depth_uk)
    for pass_index in range(PASSES):
        # Space the passes unevenly, so that their kicks do not add in phase.
        ensemble.integrate_motion(
            np.concatenate([samples, samples[-1:].repeat(7 * pass_index, axis=0)]), static_trap
        )
    return _evaluate_ensembles(model, [ensemble], 0.0)


def build_line_lab(lab: Lab, line: TrialLine, sites: int, changes: dict[str, Any] | None = None) -> Lab:
    """Return a lab with the timing and back end of `lab`, and one aligned row `sites` pitches long."""
    first = lab.setup.aods[0].lab.to_dict()
    settings = {key: first[key] for key in ("atoms", "timing", "aod", "rf")}
    settings["timing"] |= {"t2_us": lab.t2_us, "speed_um_per_ms": None}
    for axis in ("rows", "columns"):
        for key in AXIS_MAPPING_KEYS:
            del settings["aod"][axis][key]
        band = settings["aod"][axis]
        band["centre_mhz"] = (band["band_min_mhz"] + band["band_max_mhz"]) / 2
    settings["traps"] = {"rows": 1, "columns": sites + 1, "column_pitch_um": line.site_um}
    settings["traps"] |= lab.traps.model_dump(include={"depth_uk", "waist_um", "wavelength_nm"})
    settings["target"] = {"pattern": "1x1"}
    line_lab = parse_lab_dict(settings)
    if changes:
        return line_lab.replace(changes)
    return line_lab


def compute_move_samples(line_lab: Lab, model: MotionModel, waypoints: Sequence[int]) -> Records:
    """Return the light samples of moves between consecutive columns `waypoints` of a `build_line_lab` lab."""
    compiler = Compiler(line_lab)
    rows = [row for start, end in pairwise(waypoints) for row in iter_bus_rows([(0, start)], 1, [end])]
    words = compiler.compile(build_pattern_plan(compiler, [(0, waypoints[0])], rows)).words
    aod = VirtualAods(line_lab)
    trace = aod.receive_trace(EmbeddedRf(line_lab).play(words))
    blocks = sample_trace(trace, 0.0, aod, np.zeros(aod.tones.shape, ACOUSTIC_STATE_DTYPE), [model])
    return np.concatenate([block.copy() for block in blocks])


def _build_trial_beams(
    lab: Lab, samples: Records, traps_um: Floats, static: GaussianBeam
) -> tuple[Records, Records]:
    """Return a trial's tweezer samples and static traps. A chain has no static traps and a constant depth."""
    if lab.traps.source != "aod":
        return samples, build_trap_line(traps_um, static.depth_uk)
    sweeps = samples[(samples["light"].max(axis=2) > 0.5).all(axis=1)]
    sweeps["light"] = sweeps["light"] > 0.5
    return sweeps, build_trap_line([], 0.0)


def _evaluate_ensembles(
    model: MotionModel, ensembles: list[ThermalEnsemble], destination_um: float
) -> TrialResult:
    bound_fractions = [float(ensemble.find_bound_atoms(destination_um).mean()) for ensemble in ensembles]
    if not any(bound_fractions):
        return TrialResult(0.0, None, 1.0)
    gain_uk = float(
        np.average(
            [ensemble.compute_energy_gain_uk(destination_um) or 0.0 for ensemble in ensembles],
            weights=bound_fractions,
        )
    )
    survival = float(np.mean(bound_fractions))
    return TrialResult(survival, gain_uk, max(1 - survival, float(compute_thermal_loss(model, gain_uk))))


# Timing recommendations, and warnings about settings that would lose atoms.

# The scanned t1, in periods of a static trap, and t2, in units of the time per site at the escape speed.
T1_PERIODS = np.geomspace(0.6, 10, 6)
T2_ESCAPES = np.geomspace(1.8, 22, 15)
SWEEP_SHAPES: tuple[str, ...] = get_args(TimingSettings.model_fields["sweep"].annotation)
SCAN_ATOMS = 36
CONFIRM_ATOMS = 240
EVALUATION_ATOMS = 900
# A recommendation needs a safety margin, since a real lab differs from its description.
RECOMMENDED_LOSS = MAX_LOSS / 10
# A recommendation is repeated with t1 and t2 scaled by these factors, to detect a narrow resonance.
NEIGHBOUR_FACTORS = ((1, 1), (1, 0.9), (1, 0.95), (1, 1.05), (1, 1.1), (0.85, 1), (1.15, 1))
MAX_CANDIDATES = 60
MAX_CONFIRMATIONS = 8
TYPICAL_SITES = 3
MOVE_KEYS = {"t1_us", "sweep", "ramp"}
# `lanes` captures an atom once for about this many sweeps. The trial moves do not cover that case.
LANE_SWEEPS = 7
FINER_STEPS_HINT = "Raise rf.staircase.min_site_steps and min_ramp_steps, and their maxima if need be."
CELL_COUNT = len(SWEEP_SHAPES) * len(T1_PERIODS) * len(T2_ESCAPES)


class TimingCandidate(NamedTuple):
    """A combination of t1, t2 and sweep shape."""

    t1_us: float
    t2_us: float
    sweep: str

    def to_changes(self) -> dict[str, Any]:
        """Return the fields by dotted key, for `Lab.replace`."""
        return {f"timing.{key}": value for key, value in self._asdict().items()}


@dataclass(frozen=True)
class PredictedTimingMap:
    """The `TrialResult` fields for each [sweep, t1, t2]. They are NaN where the back end cannot play the
    moves.
    """

    sweeps: tuple[str, ...]
    t1_us: Floats
    t2_us: Floats
    survival: Floats
    energy_gain_uk: Floats
    loss: Floats


def scan_timing(lab: Lab, on_each: Callable[[], None] = lambda: None) -> PredictedTimingMap:
    """Simulate each sweep shape over times scaled to the lab's traps. Calls `on_each` `CELL_COUNT` times."""
    if lab.traps.source == "aod":
        raise InputError(
            "The scan weighs hand-overs against sweeps, and an AOD-made chain has no hand-over. Try its "
            "longest sweep instead, as in `artiq-pca predict --sites 40 --t2-us 100`."
        )
    model = require_motion_model(lab)
    line = build_trial_line(lab)
    period_us = math.pi * model.static.waist_um / math.sqrt(model.per_uk * model.static.depth_uk)
    escape_us = line.site_um / math.sqrt(2 * model.per_uk * model.moving_tweezer.depth_uk)
    # With constant acceleration a long sweep is faster than a short one.
    max_move_sites = line.stride * int(np.abs(np.diff(TRIAL_WAYPOINTS)).max())
    escape_us *= math.sqrt(
        max_move_sites / compute_sweep_us(max_move_sites, 1.0, MOTION_POWERS[lab.timing.motion])
    )
    t1_us = _round_times(period_us * T1_PERIODS)
    t2_us = _round_times(escape_us * T2_ESCAPES)
    results = []
    for sweep, t1, t2 in product(SWEEP_SHAPES, t1_us.tolist(), t2_us.tolist()):
        results.append(
            simulate_setting(lab, TimingCandidate(t1, t2, sweep), SCAN_ATOMS) or (None, None, None)
        )
        on_each()
    tables = np.array(results, float).T.reshape(3, len(SWEEP_SHAPES), len(t1_us), len(t2_us))
    return PredictedTimingMap(SWEEP_SHAPES, t1_us, t2_us, *tables)


def simulate_setting(
    lab: Lab, setting: TimingCandidate, atoms: int = EVALUATION_ATOMS, seed: int = 0
) -> TrialResult | None:
    """Simulate the trial moves with `setting`. Return None if the lab's back end cannot play them."""
    try:
        return simulate_trial_moves(lab, setting.to_changes(), atoms, seed)
    except Unplayable:
        return None


def evaluate_setting(lab: Lab, setting: TimingCandidate) -> TrialResult | None:
    """Return `simulate_setting`'s result. With the `lanes` planner, `loss` is at least a lane move's."""
    trial = simulate_setting(lab, setting)
    return trial and trial._replace(loss=max(trial.loss, _compute_lane_loss(lab, setting)))


def recommend_timing(lab: Lab, scan: PredictedTimingMap) -> tuple[TimingCandidate, TrialResult] | None:
    """Return the fastest setting that is safe with all its neighbours, and its trial result; or None."""
    candidates = []
    for shape, i, j in product(range(len(scan.sweeps)), range(1, len(scan.t1_us)), range(1, len(scan.t2_us))):
        # An unplayable neighbour (NaN) does not disqualify a candidate.
        if (
            scan.loss[shape, i, j] <= RECOMMENDED_LOSS
            and not (scan.loss[shape, i - 1 : i + 2, j - 1 : j + 2] > RECOMMENDED_LOSS).any()
        ):
            candidates.append(TimingCandidate(float(scan.t1_us[i]), float(scan.t2_us[j]), scan.sweeps[shape]))
    power = MOTION_POWERS[lab.timing.motion]
    candidates.sort(
        key=lambda candidate: 2 * candidate.t1_us + compute_sweep_us(TYPICAL_SITES, candidate.t2_us, power)
    )
    candidates = list(
        islice(
            (candidate for candidate in candidates if _compute_lane_loss(lab, candidate) <= RECOMMENDED_LOSS),
            MAX_CANDIDATES,
        )
    )
    # Adjacent candidates share a resonance, so sample them at geometrically increasing strides.
    sampled_indices = np.unique(
        np.geomspace(1, max(len(candidates), 1), MAX_CONFIRMATIONS).round().astype(int) - 1
    )
    for setting in (candidates[index] for index in sampled_indices if candidates):
        if (trial := _confirm_setting(lab, setting)) is not None:
            return setting, trial
    return None


def find_physics_warnings(lab: Lab) -> list[str]:
    """Return a warning for each time, staircase or clearance setting that loses atoms in simulation."""
    warnings = [message for message in (describe_assumptions(lab), describe_beating(lab)) if message]
    if lab.timing.strobe_mhz:
        return [*warnings, STROBE_IGNORED_WARNING]
    if build_lab_models(lab) is None:
        return warnings
    if not COMPILED:
        return [*warnings, f"Whether atoms survive the moves was not checked. {NO_NUMBA_WARNING}"]
    checked: set[tuple[Any, ...]] = set()
    for species, species_views in zip(lab.setup.species, build_lab_views(lab), strict=True):
        for aod, view in enumerate(species_views):
            checks = []
            if aod in species.aod_indices:
                checks.append(_find_move_warning)
            if not species.trap_source.needs_rf:
                checks.append(_find_clearance_warning)
            for check in checks:
                if (check, build_lab_model(view)) not in checked and (warning := check(view)):
                    label = describe_view(lab, species.id, aod)
                    warnings.append(f"{label}: {warning}" if label else warning)
                checked.add((check, build_lab_model(view)))
    return warnings


def require_safe_defaults(lab: Lab) -> None:
    """Raise `Unplayable` if the move settings or the clearance of `lab` are all unset, and would lose atoms.

    Without numba the trajectories are too slow, and nothing is checked.
    """
    if lab.timing.strobe_mhz or not COMPILED or build_lab_models(lab) is None:
        return
    has_explicit_timing = lab.timing.model_fields_set & MOVE_KEYS or lab.timing.has_explicit_t2
    has_explicit_moves = has_explicit_timing or lab.rf.staircase.model_dump(exclude_defaults=True)
    has_explicit_clearance = "clearance_um" in lab.traps.model_fields_set
    for species, species_views in zip(lab.setup.species, build_lab_views(lab), strict=True):
        for aod, view in enumerate(species_views):
            label = describe_view(lab, species.id, aod) or "this lab"
            if not has_explicit_moves and aod in species.aod_indices:
                _require_safe_moves(view, label)
            # An explicit time may also be the cause of the loss from a passing tweezer.
            if has_explicit_clearance or has_explicit_timing or species.trap_source.needs_rf:
                continue
            if warning := _find_clearance_warning(view):
                raise Unplayable(f"traps.clearance_um is unset, and too small for {label}. {warning}")


def _require_safe_moves(lab: Lab, label: str) -> None:
    trial = evaluate_setting(lab, TimingCandidate(lab.t1_us, lab.t2_us, lab.timing.sweep))
    if trial is not None and trial.loss > MAX_LOSS:
        raise Unplayable(
            f"timing.t1_us and timing.t2_us are unset, and the times derived for {label}, {lab.t1_us:g} and "
            f"{lab.t2_us:g} us, would {_describe_loss(trial)}. "
            "Check atoms.temperature_uk and the beams' depth_uk and "
            "waist_um, or state the times: `artiq-pca predict` searches for safe ones."
        )


def describe_view(lab: Lab, species: int, aod: int) -> str:
    """Return a label for `species` (1 or 2) and the zero-based `aod`, or "" if the lab has one of each."""
    parts = []
    if len(lab.setup.species) > 1:
        parts.append(lab.setup.species[species - 1].name)
    if len(lab.setup.aods) > 1:
        parts.append(f"AOD {aod + 1}")
    return ", ".join(parts)


def _confirm_setting(lab: Lab, setting: TimingCandidate) -> TrialResult | None:
    losses = []
    for seed, factors in enumerate(NEIGHBOUR_FACTORS, 1):
        t1_us, t2_us = np.clip(np.multiply(factors, setting[:2]), MIN_DURATION_US, MAX_DURATION_US).tolist()
        if trial := simulate_setting(lab, TimingCandidate(t1_us, t2_us, setting.sweep), CONFIRM_ATOMS, seed):
            losses.append(trial.loss)
        if sum(losses) > RECOMMENDED_LOSS * len(NEIGHBOUR_FACTORS):
            return None
    return evaluate_setting(lab, setting)


def _compute_lane_loss(lab: Lab, setting: TimingCandidate) -> float:
    timing = lab.timing.model_copy(update=setting._asdict() | {"speed_um_per_ms": None})
    heat = build_heating_model(lab.copy_with_changes(timing=timing)) if lab.cycle.planner == "lanes" else None
    if heat is None:
        return 0.0
    return float(heat.compute_loss(2, LANE_SWEEPS))


def _round_times(times_us: Floats) -> Floats:
    return np.unique([float(f"{time:.2g}") for time in times_us.clip(MIN_DURATION_US, MAX_DURATION_US)])


def _describe_loss(trial: TrialResult) -> str:
    if trial.energy_gain_uk is None:
        heat = ""
    else:
        heat = f", and heat the rest by {trial.energy_gain_uk:.0f} uK"
    return f"lose {trial.loss:.1%} of the atoms{heat}"


def _find_move_warning(lab: Lab) -> str | None:
    try:
        trial = simulate_trial_moves(lab, atoms=EVALUATION_ATOMS)
    except Unplayable:
        return None  # `check` reports that error itself
    moves = f"{len(TRIAL_WAYPOINTS) - 1} moves"
    stepped = not describe_device(lab).slopes
    if trial.loss <= MAX_LOSS:
        if (
            loss := _compute_lane_loss(lab, TimingCandidate(lab.t1_us, lab.t2_us, lab.timing.sweep))
        ) > MAX_LOSS:
            return (
                f"The lanes planner takes an atom through about {LANE_SWEEPS} sweeps. At t2 = "
                f"{lab.t2_us:g} us, so many {lab.timing.sweep} ones may lose {loss:.0%} of the atoms. "
                "`artiq-pca predict` recommends other times and shapes."
            )
        if stepped:
            return _find_min_steps_warning(lab, moves)
        return None
    if stepped and simulate_trial_moves(lab, {"rf.backend": "ideal"}, EVALUATION_ATOMS).loss < trial.loss / 3:
        return (
            f"The staircase of the {lab.rf.backend} back end shakes the atoms: {moves} would "
            f"{_describe_loss(trial)}. {FINER_STEPS_HINT}"
        )
    if lab.traps.source == "aod":
        return (
            f"At t2 = {lab.t2_us:g} us, {moves} would {_describe_loss(trial)}. "
            "Raise it, or smooth timing.sweep."
        )
    return (
        f"At t1 = {lab.t1_us:g} us and t2 = {lab.t2_us:g} us, {moves} would {_describe_loss(trial)}. "
        "`artiq-pca predict` recommends other times."
    )


def _find_min_steps_warning(lab: Lab, moves: str) -> str | None:
    """Return a warning if the minimum step counts lose atoms. A full comb limits the core to those counts."""
    ramp = lab.rf.staircase.min_ramp_steps
    site = compute_min_site_steps(lab)
    # The budget raises a maximum that is below the minimum step count.
    max_site_steps = lab.rf.staircase.min_site_steps or DEFAULT_SITE_STEPS
    coarsest = {"rf.staircase.max_ramp_steps": ramp, "rf.staircase.max_site_steps": max_site_steps}
    if (trial := simulate_trial_moves(lab, coarsest, EVALUATION_ATOMS)).loss <= MAX_LOSS:
        return None
    return (
        f"Where many tones change at once, the staircase falls to {ramp} steps a ramp and {site} a site. "
        f"Then {moves} would {_describe_loss(trial)}. {FINER_STEPS_HINT}"
    )


def _find_clearance_warning(lab: Lab) -> str | None:
    geometry = lab.geometry
    # On a full grid every path follows a grid line, so the minimum distance is the pitch.
    key = "clearance"
    distance_um = geometry.clearance_um
    if geometry.is_full_grid and lab.cycle.planner != "lanes":
        key = "pitch"
        distance_um = geometry.pitch_um
    if (trial := simulate_passing_tweezer(lab, distance_um)).loss <= MAX_LOSS:
        return None
    model = require_motion_model(lab)
    waist_um = max(model.moving_tweezer.waist_um, model.static.waist_um)
    return (
        f"At the {key} of {distance_um:g} um, a tweezer disturbs the resting atoms: {PASSES} passes would "
        f"{_describe_loss(trial)}. Keep about two waists, {2 * waist_um:.2g} um."
    )
