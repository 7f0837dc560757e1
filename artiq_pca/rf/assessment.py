"""Assess whether a lab is playable, and at what overhead, by compiling plans for it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import bdtrc

from artiq_pca.errors import InputError, InvalidPlan
from artiq_pca.lab import Lab
from artiq_pca.lab.geometry import Geometry
from artiq_pca.lab.motion import MOTION_POWERS
from artiq_pca.lab.optics import SAFE_WAISTS
from artiq_pca.limits import MAX_ARRAY_SIDE
from artiq_pca.physics.model import DEFAULT_SITE_STEPS
from artiq_pca.planning.api import find_planner, solve_problem
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.problem import SiteStates
from artiq_pca.rf import error_messages
from artiq_pca.rf.aod_compiler import ProgramWriter
from artiq_pca.rf.chain_tones import MIN_SAFE_CHAIN_BEAT_HZ, ChainTones
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.decoder import list_moves
from artiq_pca.rf.event_budget import compute_max_event_ns, get_concurrency_range
from artiq_pca.rf.patterns import draw_random_load
from artiq_pca.rf.planner_input import build_lab_problem
from artiq_pca.rf.program import SWEEP, Program
from artiq_pca.species_ids import EITHER

# Beats between neighbouring tones heat atoms when they come near twice a trap's frequency.
MIN_SAFE_BEAT_HZ = 0.4e6
TYPICAL_WAIST_UM = 0.9


@dataclass
class LabAssessment:
    """`problems` make a lab unplayable; `warnings` do not. `metrics` is JSON-serialisable."""

    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    metrics: dict[str, Any] = field(default_factory=dict)


def assess_lab(lab: Lab, shots: int = 20, seed: int = 0) -> LabAssessment:
    """Compile `shots` random loads, and the hardest loads, as the lab's cycle would."""
    planner = find_planner(lab.cycle.planner)
    assessment = LabAssessment()
    assessment.metrics.update(
        backend=lab.rf.backend, t1_us=lab.t1_us, t2_us=lab.t2_us, sweep=lab.timing.sweep
    )
    assessment.metrics.update(planner=planner.name, planner_needs=planner.hardware, hardware=lab.aod.hardware)
    geometry = lab.geometry
    assessment.metrics.update(motion=lab.timing.motion, traps=geometry.format_size())
    assessment.metrics.update(pitch_um=geometry.pitch_um, clearance_um=geometry.clearance_um)
    try:
        compiler = Compiler(lab)
        aod_metrics = []
        for index, writer in enumerate(compiler.aods):
            assessment.warnings += writer.tuning.device.caveats
            _check_limits(writer, compiler.chains.get(index), assessment)
            aod_metrics.append(_compute_output_metrics(writer, compiler.chains.get(index)))
        assessment.warnings = list(dict.fromkeys(assessment.warnings))
        assessment.metrics.update(aod_metrics[0])
        if len(aod_metrics) > 1:
            assessment.metrics["aods"] = aod_metrics
        _check_loading(lab, assessment)
        _check_plans(compiler, shots, np.random.default_rng(seed), assessment)
    except InputError as error:
        if not assessment.problems:  # otherwise it repeats a known problem for one plan
            assessment.problems.append(str(error))
    return assessment


def _check_limits(writer: ProgramWriter, chain: ChainTones | None, assessment: LabAssessment) -> None:
    """Check the limits that apply to every possible plan of one AOD, not only to the sampled ones."""
    lab = writer.lab
    if chain is None:
        _check_power_and_band(writer, assessment)
        closest_hz = min(np.abs(np.diff(lab.get_line_frequencies_hz(axis))).min() for axis in (0, 1))
        has_unsafe_beat = closest_hz < MIN_SAFE_BEAT_HZ and lab.aod.hardware != "single"
    else:  # the compiler has checked the chain's other limits, for both layouts
        closest_hz = chain.min_gap_hz
        has_unsafe_beat = closest_hz < MIN_SAFE_CHAIN_BEAT_HZ
    if has_unsafe_beat:
        assessment.warnings.append(
            f"Neighbouring tones are only {closest_hz / 1e3:.0f} kHz apart. Their beat heats atoms if it is "
            "near once or twice the trap frequency."
        )


def _check_power_and_band(writer: ProgramWriter, assessment: LabAssessment) -> None:
    lab = writer.lab
    ejects = lab.target_grids()[1].any()
    for axis, tuned in enumerate(writer.axes):
        if lab.aod.hardware == "single":
            max_tone_count = 1
        else:
            max_tone_count = min(tuned.tones, len(lab.geometry.lines_um[axis]))
        if max_tone_count > tuned.max_active_tones:
            assessment.problems.append(
                str(error_messages.create_power_error(lab, writer.tuning, axis, max_tone_count))
            )
        for site in np.flatnonzero(~tuned.in_band)[:1]:
            message = str(error_messages.create_edge_band_error(lab, axis, int(site) - 1))
            (assessment.problems if ejects else assessment.warnings).append(message)


def _compute_output_metrics(writer: ProgramWriter, chain: ChainTones | None) -> dict[str, Any]:
    """Return the RF metrics of one AOD."""
    amplitudes = [tuned.tone_amplitude for tuned in writer.tuning.axes]
    # Each axis passes light in proportion to its tone's power, short of the AOD's saturation.
    metrics: dict[str, Any] = {
        "parts": writer.tuning.device.parts,
        "tone_amplitude": amplitudes,
        "tweezer_light": math.prod(amplitudes) ** 2,
        "range_mhz": [[hz / 1e6 for hz in tuned.range_hz] for tuned in writer.tuning.axes],
    }
    if chain is not None:
        tones = len(chain.sites)
        metrics["chain"] = {"tones": tones, "closest_mhz": chain.min_gap_hz / 1e6 if tones > 1 else None}
    return metrics


def _check_loading(lab: Lab, assessment: LabAssessment) -> None:
    required_atoms = int(lab.target_grids()[0].sum())
    success_rate = compute_load_success_rate(lab)
    assessment.metrics["loads_with_enough_atoms"] = success_rate
    if success_rate < 0.9:
        assessment.warnings.append(
            f"Only {success_rate:.1%} of loads bring the {required_atoms} atoms that the target needs. "
            "Use more traps or a smaller target."
        )


def compute_load_success_rate(lab: Lab) -> float:
    """Return the fraction of loads with enough atoms of each species for the target."""
    species_labs = [species.lab for species in lab.setup.species]
    traps = [int(species_lab.traps.grid().sum()) for species_lab in species_labs]
    required_atoms = [int(species_lab.target_grids()[0].sum()) for species_lab in species_labs]
    probabilities = [species_lab.traps.loading_probability for species_lab in species_labs]
    if not (lab.setup.trap_species == EITHER).any():
        return float(math.prod(map(_compute_tail_probability, required_atoms, traps, probabilities)))
    # The second species loads into the traps that the first has left empty.
    counts = np.arange(required_atoms[0], traps[0] - required_atoms[1] + 1)
    conditional_probability = min(1, probabilities[1] / max(1 - probabilities[0], 1e-12))
    count_probabilities = _compute_tail_probability(
        counts, traps[0], probabilities[0]
    ) - _compute_tail_probability(counts + 1, traps[0], probabilities[0])
    return float(
        count_probabilities
        @ _compute_tail_probability(required_atoms[1], traps[0] - counts, conditional_probability)
    )


def _compute_tail_probability(atoms: Any, traps: Any, probability: float) -> Any:
    """Return the probability that `traps` traps load at least `atoms` atoms."""
    return bdtrc(np.minimum(atoms - 1, traps), traps, probability)


def _check_plans(
    compiler: Compiler, shots: int, random: np.random.Generator, assessment: LabAssessment
) -> None:
    lab = compiler.lab
    problem = build_lab_problem(compiler, lab.traps.grid())
    loads = [load.astype(np.uint8) for load in _generate_loads(lab, shots, random)]
    plans = [solve_problem(replace(problem, occupancy=load), lab.cycle.planner) for load in loads]
    programs = [compiler.compile(plan) for plan in plans]
    if not compiler.chains:
        assessment.warnings += _find_clearance_warnings(lab, plans)
    assessment.metrics["typical"] = _aggregate_costs(programs[:shots], np.median)
    assessment.metrics["worst"] = _aggregate_costs(programs, np.max)
    assessment.metrics["steps"] = _summarise_step_counts(programs, lab, compiler.tuning.device.tick_ns)
    if len(compiler.aods) > 1:
        assessment.metrics["overlap"] = _compute_concurrency_metrics(
            compiler, plans[:shots], programs[:shots]
        )
        for aod, (writer, metrics) in enumerate(zip(compiler.aods, assessment.metrics["aods"], strict=True)):
            used = np.max([plan.get_requirements(aod).tones for plan in plans], axis=0).tolist()
            metrics["tones"] = {
                "available": list(writer.tones),
                "used": writer.tones if writer.aod.needs_rf else used,
            }
    if compiler.chains:
        assessment.metrics["tones"] = {name: list(compiler.tones) for name in ("available", "used", "wanted")}
        return

    # With no limit on tones, no bus is split.
    unlimited_problem = problem.replace_aod_fields(row_tones=MAX_ARRAY_SIDE, column_tones=MAX_ARRAY_SIDE)
    unlimited_problem.played_us = None
    unsplit = [
        solve_problem(replace(unlimited_problem, occupancy=load), lab.cycle.planner) for load in loads[:shots]
    ]
    unsplit_tone_counts = _get_max_tone_counts(unsplit)
    assessment.metrics["tones"] = {
        "available": list(compiler.tones),
        "used": _get_max_tone_counts(plans),
        "wanted": unsplit_tone_counts,
    }
    assessment.metrics["unsplit_nominal_ms"] = float(
        np.median([plan.cost(lab.t1_us, lab.t2_us, lab.timing.motion).time_us / 1e3 for plan in unsplit])
    )
    device = compiler.tuning.device
    if not device.shares_dac:
        assessment.metrics["cards_wanted"] = [
            max(1, math.ceil(count / device.tones_per_card)) for count in unsplit_tone_counts
        ]


def _compute_concurrency_metrics(
    compiler: Compiler, plans: list[Plan], programs: list[Program]
) -> dict[str, Any]:
    """Return metrics of the AODs' concurrency, and the event time at which all could play at once."""
    lab = compiler.lab
    device = compiler.tuning.device
    count = len(compiler.aods)
    serial_us = [plan.compute_step_us(lab.t1_us, lab.t2_us, lab.timing.motion).sum() for plan in plans]
    metrics = {
        "at_once": int(np.median([program.at_once for program in programs])),
        "serial_nominal_ms": float(np.median(serial_us)) / 1e3,
        "takes_turns": get_concurrency_range(device, count)[-1] == 1,
        "event_ns_for_all": None,
    }
    if device.driven_by_core and not metrics["takes_turns"]:
        limits_ns = [
            compute_max_event_ns(writer.lab, writer.tuning.device, count) for writer in compiler.aods
        ]
        metrics["event_ns_for_all"] = math.floor(min(limits_ns))
    return metrics


def _find_clearance_warnings(lab: Lab, plans: list[Plan]) -> list[str]:
    """Return a list with one warning if any of `plans` is invalid at the physical clearance."""
    waists_um = [waist for waist in (lab.traps.waist_um, lab.aod.waist_um) if waist]
    physical_um = SAFE_WAISTS * max(waists_um, default=TYPICAL_WAIST_UM)
    geometry = lab.geometry
    if geometry.clearance_um >= physical_um:
        return []
    strict_geometry = Geometry(geometry.positions_um, physical_um, geometry.tolerance_um, geometry.lines_um)
    strict_geometry.range_um[:] = -np.inf, np.inf  # only the distances to atoms matter here
    for plan in plans:
        try:
            Plan(
                plan.initial,
                plan.target,
                plan.clear,
                plan.traps,
                plan.move_table,
                "",
                strict_geometry.build_waypoints(*plan.waypoints.um),
            ).validate_steps()
        except InvalidPlan as error:
            if waists_um:
                assumed = ""
            else:
                assumed = f", taking a waist of {TYPICAL_WAIST_UM:g} um"
            return [
                f"Tweezers come closer than {physical_um:g} um, which is {SAFE_WAISTS} waists{assumed}, and "
                f"atoms are then lost. Set traps.clearance_um = {physical_um:g}, or space the traps further. "
                f"With that clearance, for one load: {error}"
            ]
    return []


def _generate_loads(lab: Lab, shots: int, random: np.random.Generator) -> Iterator[SiteStates]:
    """Yield random loads, then one with no reservoir atom, then for one species one with an empty target."""
    for _ in range(shots):
        yield draw_random_load(lab, random)
    yield draw_random_load(lab, random, spares=False)
    if len(lab.setup.species) > 1:
        return
    traps = lab.traps.grid()
    target = lab.target_grids()[0]
    required_atoms = int(target.sum())
    empty_target_load = traps & ~target
    empty_target_load.flat[
        random.permutation(np.flatnonzero(target))[: max(0, required_atoms - int(empty_target_load.sum()))]
    ] = True
    yield empty_target_load


def _aggregate_costs(programs: list[Program], aggregate: Any) -> dict[str, float]:
    metrics = {
        "nominal_ms": [program.nominal_us / 1e3 for program in programs],
        "played_ms": [program.played_us / 1e3 for program in programs],
        "overhead": [p.played_us / p.nominal_us for p in programs if p.nominal_us] or [1.0],
        "program_bytes": [program.words.nbytes for program in programs],
    }
    return {name: float(aggregate(values)) for name, values in metrics.items()}


def _summarise_step_counts(
    programs: list[Program], lab: Lab, tick_ns: float
) -> dict[str, dict[str, int] | None]:
    """Return step count statistics for a ramp and for one site. Hardware ramps have no steps."""
    counts: dict[str, list[int]] = {"ramp": [], "site": []}
    power = MOTION_POWERS[lab.timing.motion]
    for op, steps, ticks in (move for program in programs for move in list_moves(program)):
        sites = (ticks * tick_ns / 1e3 / lab.t2_us) ** (1 / power)
        if op < SWEEP:
            counts["ramp"].append(steps)
        elif steps and (sites > 0.99 or steps >= DEFAULT_SITE_STEPS):
            counts["site"].append(round(steps / sites))
    return {
        name: {"fewest": min(n), "typical": int(np.median(n)), "most": max(n)} if n else None
        for name, n in counts.items()
    }


def _get_max_tone_counts(plans: list[Plan]) -> list[int]:
    return [max(plan.tones[axis] for plan in plans) for axis in (0, 1)]
