"""Build a planner's `Problem` from a lab."""

import numpy as np

from artiq_pca.lab import Lab
from artiq_pca.limits import MAX_ARRAY_SIDE
from artiq_pca.physics.heating import build_heating_risk
from artiq_pca.planning.hardware import AodLimits, AodSpec
from artiq_pca.planning.problem import Problem, SiteStates
from artiq_pca.planning.registry import find_planner
from artiq_pca.rf.aod_compiler import ProgramWriter
from artiq_pca.rf.compiler import Compiler


def build_lab_problem(compiler: Compiler, occupancy: SiteStates) -> Problem:
    """Return the problem as the lab's cycle poses it: with each AOD's limits and back-end timing."""
    aods = [
        AodSpec(*writer.tones, writer.lab.aod.hardware, _compute_aod_limits(writer))
        for writer in compiler.aods
    ]
    problem = _build_problem(compiler.lab, occupancy, aods)
    problem.played_us = compiler.compute_duration_us
    return problem


def build_offline_problem(lab: Lab, occupancy: SiteStates, limited: bool) -> Problem:
    """Return the problem for a plan that is not played. RF limits apply only if `limited`."""
    if limited:
        return build_lab_problem(Compiler(lab), occupancy)
    hardware = find_planner(lab.cycle.planner).get_default_hardware(len(lab.setup.species) > 1)
    return _build_problem(
        lab, occupancy, [AodSpec(MAX_ARRAY_SIDE, MAX_ARRAY_SIDE, hardware)] * len(lab.setup.aods)
    )


def _build_problem(lab: Lab, occupancy: SiteStates, aods: list[AodSpec]) -> Problem:
    setup = lab.setup
    traps = lab.traps.grid()
    # Each species ID is one bit of `trap_species`.
    all_species_mask = sum(species.id for species in setup.species)
    are_traps_shared = (setup.trap_species[traps] == all_species_mask).all()
    return Problem(
        occupancy=occupancy.astype(np.uint8),
        target=setup.target_species.astype(np.uint8),
        clear=setup.clear_mask.copy(),
        traps=traps,
        aods=tuple(
            aod._replace(species=aod_setup.species_ids)
            for aod, aod_setup in zip(aods, setup.aods, strict=True)
        ),
        t1_us=lab.t1_us,
        t2_us=lab.t2_us,
        species_losses=tuple(species.losses for species in setup.species),
        explicit_geometry=setup.geometry,
        motion=lab.timing.motion,
        heat_risk=build_heating_risk(lab),
        trap_species=None if are_traps_shared else setup.trap_species,
        chain=setup.chain,
    )


def _compute_aod_limits(writer: ProgramWriter) -> AodLimits:
    lab = writer.lab
    rows, columns = (
        np.sort(lab.to_position_um(axis, np.array(writer.axes[axis].range_hz))).tolist() for axis in (0, 1)
    )
    return AodLimits(
        (rows[0], columns[0]), (rows[1], columns[1]), (lab.compute_tone_gap_um(0), lab.compute_tone_gap_um(1))
    )
