"""The trajectory model: the virtual lab's atoms as classical particles.

An atom in a static trap conserves its energy, so it is not integrated until an active tweezer approaches.
`physics.integrator` then advances it until no active tweezer is in range. The baseline losses of ``[losses]``
apply in addition.
"""

import math
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.jit import jit, jit_leaf, jitable
from artiq_pca.physics import integrator
from artiq_pca.physics.integrator import (
    BINDING_WAISTS,
    CHUNK_STEPS,
    CUTOFF_WAISTS,
    MotionModel,
    NearbyBeams,
    Records,
)
from artiq_pca.sim.rule_model import COLLISION, NO_TRAP, OTHER_AOD, STATIC_DEPTH, TRANSFER, TRAVEL
from artiq_pca.sim.trap_map import TrapMap, get_cell_index

# Beyond this distance, a tweezer's potential is under two millionths of its depth.
ACTIVATION_WAISTS = 2.6
NEGLIGIBLE_LIGHT = 1e-4  # of the nominal light
# An atom is held from when the tweezer is the deeper well until it falls to this fraction of the static one.
RELEASE_DEPTH_RATIO = 0.25
# With no static traps, an atom is lost where the light is below this fraction of a tweezer's.
MIN_HOLDING_LIGHT = 1e-3

# An atom in flight: its species, whether a tweezer holds it, the cause to which a loss would be attributed,
# the last position of its nearest tweezer, and the distance that it has been carried.
FLIGHT_DTYPE = np.dtype(
    [
        *((name, np.int64) for name in ("species", "held", "cause")),
        *((name, np.float64) for name in ("y", "x", "path_um")),
    ]
)
# One tone in one chunk of steps: its first and last positions with light, and its final light.
TONE_SPAN_DTYPE = np.dtype([("tone", np.int64), *((name, np.float64) for name in ("first", "last", "light"))])


class BaselineLosses(NamedTuple):
    """The losses and heating that trajectories do not model. `per_um` is -log(survival) per micrometre."""

    per_transfer: float
    per_um: float
    heating_uk: float


class PhysicsParameters(NamedTuple):
    """The `models` and `baseline_losses` of species 1 and 2, and their `moving_tweezers` [species - 1, AOD].

    Tweezers of different AODs collide within `encounter_um`, as do those of one AOD for which `makes_chain`
    [AOD] is True. `is_chain` is whether species 1 and 2 are trapped in a chain.
    """

    models: tuple[MotionModel, MotionModel]
    baseline_losses: tuple[BaselineLosses, BaselineLosses]
    moving_tweezers: Records
    encounter_um: float
    makes_chain: Mask
    is_chain: tuple[bool, bool]


class TrappedAtoms(NamedTuple):
    """The static `traps` [species - 1, flat site], and the species of their `atoms`, or 0.

    `states` holds the motion of each `warm` atom; the others are thermal. `lost` and `encounters` are as in
    `rule_model.TrapArray`.
    """

    atoms: Ints
    warm: Mask
    states: Records
    traps: Records
    cells: TrapMap
    lost: Ints
    encounters: Ints


class MovingAtoms(NamedTuple):
    """The atoms in flight: the first ``atom_count[0]`` entries of `atoms` and `flights`."""

    atoms: Records
    flights: Records
    atom_count: Ints


class ActiveSpans(NamedTuple):
    """The tones with light in this chunk: the first ``counts[output]`` entries of ``spans[output]``."""

    spans: Records
    counts: Ints


@jit_leaf
def _find_active_spans(samples: Records, active: ActiveSpans) -> None:
    for output in range(samples.shape[1]):
        active.counts[output] = 0
        for tone in range(samples.shape[2]):
            span = active.spans[output, active.counts[output]]
            has_light = False
            for step in range(len(samples)):
                sample = samples[step, output, tone]
                if sample["light"] > NEGLIGIBLE_LIGHT:
                    if not has_light:
                        span["tone"] = tone
                        span["first"] = sample["um"]
                        has_light = True
                    span["last"] = sample["um"]
                span["light"] = sample["light"]
            active.counts[output] += has_light


@jit_leaf
def _compute_span_distance(span: Records, position_um: float) -> float:
    return min(abs(span["first"] - position_um), abs(span["last"] - position_um))


@jitable
def _activate_nearby_atoms(
    active: ActiveSpans,
    aod: int,
    trapped: TrappedAtoms,
    moving: MovingAtoms,
    physics: PhysicsParameters,
    random: np.random.Generator,
) -> None:
    """Transfer each trapped atom that is near an active tweezer of `aod` from `trapped` to `moving`."""
    cells = trapped.cells
    radius_squared = (ACTIVATION_WAISTS * physics.moving_tweezers[0, aod]["waist_um"]) ** 2
    for r in range(active.counts[2 * aod]):
        for c in range(active.counts[2 * aod + 1]):
            row = active.spans[2 * aod, r]
            column = active.spans[2 * aod + 1, c]
            cell = get_cell_index(cells, row["last"], column["last"])
            for slot in range(cells.starts[cell], cells.starts[cell + 1]):
                site = cells.traps[slot]
                species = np.int64(trapped.atoms[site])
                trap = trapped.traps[species - 1, site]
                model = physics.models[species // 2]
                if (
                    species
                    and _compute_span_distance(row, trap["y"]) ** 2
                    + _compute_span_distance(column, trap["x"]) ** 2
                    < radius_squared
                ):
                    if not trapped.warm[site]:
                        integrator.thermalise_atom(trapped.states[site], trap, model.static, model, random)
                    trapped.atoms[site] = 0
                    trapped.warm[site] = False
                    moving.atoms[moving.atom_count[0]] = trapped.states[site]
                    flight = moving.flights[moving.atom_count[0]]
                    flight["species"] = species
                    flight["held"] = 0
                    flight["cause"] = TRANSFER
                    flight["path_um"] = 0.0
                    flight["y"] = row["first"]
                    flight["x"] = column["first"]
                    moving.atom_count[0] += 1


@jit_leaf
def _remove_moving_atom(moving: MovingAtoms, slot: int) -> None:
    moving.atom_count[0] -= 1
    moving.atoms[slot] = moving.atoms[moving.atom_count[0]]
    moving.flights[slot] = moving.flights[moving.atom_count[0]]


@jit_leaf
def _apply_encounters(
    active: ActiveSpans, aod: int, other_aod: int, moving: MovingAtoms, encounter_um: float
) -> tuple[bool, int]:
    """Lose the atoms where tweezers of two AODs overlap. Return whether any overlap, and the count of lost
    atoms.

    Trajectories model neither the interference of the two beams nor the collision of two atoms in one well.
    """
    has_encounter = False
    initial_count = moving.atom_count[0]
    for r in range(active.counts[2 * aod]):
        for r2 in range(active.counts[2 * other_aod]):
            row = active.spans[2 * aod, r]
            row2 = active.spans[2 * other_aod, r2]
            margin_squared = encounter_um**2 - (row["last"] - row2["last"]) ** 2
            for c in range(active.counts[2 * aod + 1] if margin_squared > 0.0 else 0):
                for c2 in range(active.counts[2 * other_aod + 1]):
                    column = active.spans[2 * aod + 1, c]
                    column2 = active.spans[2 * other_aod + 1, c2]
                    if (column["last"] - column2["last"]) ** 2 >= margin_squared or (aod, r, c) == (
                        other_aod,
                        r2,
                        c2,
                    ):
                        continue
                    if min(row["light"] * column["light"], row2["light"] * column2["light"]) > STATIC_DEPTH:
                        has_encounter = True
                        for slot in range(moving.atom_count[0] - 1, -1, -1):
                            atom = moving.atoms[slot]
                            if math.hypot(atom["y"] - row["last"], atom["x"] - column["last"]) < encounter_um:
                                _remove_moving_atom(moving, slot)
    return has_encounter, initial_count - moving.atom_count[0]


@jit_leaf
def _list_nearby_tones(
    atom: Records, active: ActiveSpans, moving_tweezers: Records, nearby: NearbyBeams
) -> tuple[float, float]:
    """Store the tones in range of `atom` in `nearby`. Return y and x of the nearest tweezer, or infinity."""
    best_y = best_x = min_distance_um = last_um = np.inf
    for output in range(len(active.counts)):
        position_um = atom["x"] if output & 1 else atom["y"]
        cutoff_um = CUTOFF_WAISTS * moving_tweezers[output >> 1]["waist_um"]
        count = 0
        nearest_um = np.inf
        for slot in range(active.counts[output]):
            span = active.spans[output, slot]
            if _compute_span_distance(span, position_um) < cutoff_um:
                nearby.tones[output, count] = span["tone"]
                count += 1
                if abs(span["last"] - position_um) < abs(nearest_um - position_um):
                    nearest_um = span["last"]
        nearby.counts[output] = count
        if output & 1:
            distance_um = math.hypot(last_um - atom["y"], nearest_um - position_um)
        else:
            distance_um = np.inf
        if distance_um < min_distance_um:
            best_y = last_um
            best_x = nearest_um
            min_distance_um = distance_um
        last_um = nearest_um
    return best_y, best_x


@jit_leaf
def _list_nearby_traps(
    atom: Records, traps: Records, cells: TrapMap, nearby: NearbyBeams, model: MotionModel
) -> int:
    """Store this species' static traps in range in `nearby`. Return the one that contains `atom`, or -1."""
    trap_index = -1
    min_distance_squared = (BINDING_WAISTS * model.static.waist_um) ** 2
    cell = get_cell_index(cells, atom["y"], atom["x"])
    nearby.counts[-1] = 0
    for slot in range(cells.starts[cell], cells.starts[cell + 1]):
        trap = traps[cells.traps[slot]]
        distance_squared = (trap["y"] - atom["y"]) ** 2 + (trap["x"] - atom["x"]) ** 2
        if trap["depth_uk"] > 0.0 and distance_squared < (CUTOFF_WAISTS * model.static.waist_um) ** 2:
            nearby.traps[nearby.counts[-1]] = cells.traps[slot]
            nearby.counts[-1] += 1
            if distance_squared < min_distance_squared:
                trap_index = cells.traps[slot]
                min_distance_squared = distance_squared
    return trap_index


@jitable
def _transfer_atom(
    atom: Records,
    flight: Records,
    baseline_losses: BaselineLosses,
    model: MotionModel,
    random: np.random.Generator,
) -> bool:
    """Record a capture or release of `atom`. Return whether it survives the baseline losses."""
    path_um = flight["path_um"]
    flight["held"] = 1 - flight["held"]
    flight["path_um"] = 0.0
    flight["cause"] = TRAVEL
    if random.random() >= math.exp(-baseline_losses.per_um * path_um):
        return False
    flight["cause"] = TRANSFER
    integrator.heat_atom(atom, baseline_losses.heating_uk, model, random)
    return random.random() >= baseline_losses.per_transfer


@jit_leaf
def _is_bound(atom: Records, trap_index: int, traps: Records, model: MotionModel) -> bool:
    return (
        trap_index >= 0
        and integrator.compute_trap_energy_uk(atom, traps[trap_index], model.static, model) < 0.0
    )


@jit_leaf
def _store_atom(atom: Records, flight: Records, trap_index: int, trapped: TrappedAtoms) -> None:
    """Store `atom` in `trap_index`, or count it as lost if that is -1. Two atoms in a trap are both lost."""
    if trap_index < 0:
        trapped.lost[flight["cause"]] += 1
    elif trapped.atoms[trap_index]:
        trapped.atoms[trap_index] = 0
        trapped.warm[trap_index] = False
        trapped.lost[COLLISION] += 2
    else:
        trapped.atoms[trap_index] = flight["species"]
        trapped.warm[trap_index] = True
        trapped.states[trap_index] = atom


@jit_leaf
def _compute_tweezer_depth_uk(
    atom: Records, chunk: Records, nearby: NearbyBeams, moving_tweezers: Records, model: MotionModel
) -> float:
    """Return the tweezers' depth at `atom` at the end of `chunk`, or its mean over `chunk` if strobed."""
    steps = len(chunk) if model.strobe_steps else 1
    total_uk = 0.0
    for step in range(len(chunk) - steps, len(chunk)):
        total_uk += integrator.compute_tweezer_force(atom, chunk[step], nearby, moving_tweezers)[0]
    return total_uk / steps


@jit_leaf
def _detect_transfer(
    atom: Records, flight: Records, depths_uk: tuple[float, float], cause: int, model: MotionModel
) -> bool:
    """Return whether `atom` has just been captured or released, given the tweezer and trap depths at it."""
    tweezer_uk, static_uk = depths_uk
    if integrator.compute_kinetic_uk(atom, model) > tweezer_uk + static_uk:
        return False  # the atom is unbound, and retains the cause that ejected it
    flight["cause"] = cause
    if flight["held"]:
        return tweezer_uk < RELEASE_DEPTH_RATIO * static_uk
    return tweezer_uk > static_uk


@jit_leaf
def _track_tweezer(flight: Records, y_um: float, x_um: float, trap_index: int) -> int:
    """Record the displacement of the nearest tweezer. Return the cause to attribute to a loss."""
    displacement_um = math.hypot(y_um - flight["y"], x_um - flight["x"])
    flight["y"] = y_um
    flight["x"] = x_um
    flight["path_um"] += displacement_um * flight["held"]
    if displacement_um > 1e-4:
        if flight["held"]:
            return TRAVEL
        return COLLISION
    if trap_index >= 0:
        return TRANSFER
    return NO_TRAP


@jit
def integrate_atoms(
    samples: Records,
    trapped: TrappedAtoms,
    moving: MovingAtoms,
    active: ActiveSpans,
    nearby: NearbyBeams,
    physics: PhysicsParameters,
    random: np.random.Generator,
) -> None:
    """Integrate the atoms through `samples` [step, output, tone]. Mutates `trapped` and `moving`.

    Invariant: between chunks, each atom is in exactly one of `trapped`, `moving` and the loss counts.
    """
    aod_count = physics.moving_tweezers.shape[1]
    steps = physics.models[0].strobe_steps or CHUNK_STEPS
    for first in range(0, len(samples), steps):
        chunk = samples[first : first + steps]
        _find_active_spans(chunk, active)
        for aod in range(aod_count):
            _activate_nearby_atoms(active, aod, trapped, moving, physics, random)
            for other in range(aod_count):
                if other != aod or physics.makes_chain[aod]:
                    has_encounter, lost = _apply_encounters(active, aod, other, moving, physics.encounter_um)
                    trapped.encounters[0] |= has_encounter and other != aod
                    trapped.lost[COLLISION if other == aod else OTHER_AOD] += lost
        for slot in range(moving.atom_count[0] - 1, -1, -1):
            atom = moving.atoms[slot]
            flight = moving.flights[slot]
            species_index = flight["species"] - 1
            model = physics.models[species_index]
            moving_tweezers = physics.moving_tweezers[species_index]
            traps = trapped.traps[species_index]
            y_um, x_um = _list_nearby_tones(atom, active, moving_tweezers, nearby)
            trap_index = _list_nearby_traps(atom, traps, trapped.cells, nearby, model)
            ends_flight = y_um == np.inf
            is_transferred = flight["held"] != 0 and trap_index >= 0
            if not ends_flight:
                integrator.advance_atom(atom, chunk, moving_tweezers, traps, nearby, model)
                tweezer_uk = _compute_tweezer_depth_uk(atom, chunk, nearby, moving_tweezers, model)
                static_uk = integrator.compute_static_force(atom, traps, nearby, model.static)[0]
                cause = _track_tweezer(flight, y_um, x_um, trap_index)
                is_transferred = _detect_transfer(atom, flight, (tweezer_uk, static_uk), cause, model)
                ends_flight = (
                    physics.is_chain[species_index]
                    and tweezer_uk < MIN_HOLDING_LIGHT * model.moving_tweezer.depth_uk
                )
            if is_transferred and not _transfer_atom(
                atom, flight, physics.baseline_losses[species_index], model, random
            ):
                ends_flight = True
                trap_index = -1
            if ends_flight:
                _store_atom(
                    atom, flight, trap_index if _is_bound(atom, trap_index, traps, model) else -1, trapped
                )
                _remove_moving_atom(moving, slot)


@jit
def recapture_atoms(
    trapped: TrappedAtoms,
    moving: MovingAtoms,
    nearby: NearbyBeams,
    physics: PhysicsParameters,
    has_active_tweezer: bool,
) -> None:
    """Return the moving atoms to the static traps at the end of a trace.

    If `has_active_tweezer`, only atoms that are bound in a static trap and not held by a tweezer are
    returned.
    """
    for slot in range(moving.atom_count[0] - 1, -1, -1):
        atom = moving.atoms[slot]
        flight = moving.flights[slot]
        model = physics.models[flight["species"] - 1]
        traps = trapped.traps[flight["species"] - 1]
        trap_index = _list_nearby_traps(atom, traps, trapped.cells, nearby, model)
        is_bound = _is_bound(atom, trap_index, traps, model)
        if not has_active_tweezer or (is_bound and not flight["held"]):
            _store_atom(atom, flight, trap_index if is_bound else -1, trapped)
            _remove_moving_atom(moving, slot)
