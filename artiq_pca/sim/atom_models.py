"""Apply a waveform to the virtual atoms, by the rule model or the trajectory model.

Each model mutates the `SimulationState` that it was constructed with, and supports both static traps and
chains.
"""

import math
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.lab import Lab
from artiq_pca.lab.tables import Losses
from artiq_pca.physics import integrator
from artiq_pca.physics.deflector import ACOUSTIC_STATE_DTYPE
from artiq_pca.physics.integrator import MotionModel, Records
from artiq_pca.physics.model import compute_min_spacing_um
from artiq_pca.rf.waveform import Trace
from artiq_pca.sim import rule_model, trajectory_model
from artiq_pca.sim.aod import VirtualAods, compute_row_intervals, compute_true_positions_um, grow_tone_table
from artiq_pca.sim.rule_model import COLLISION, TRAVEL
from artiq_pca.sim.sampling import sample_trace
from artiq_pca.sim.trap_map import map_traps


class ChainAtoms:
    """The trajectories of a chain's atoms, which stay in active tweezers between traces.

    Each atom is integrated through the entire trace, and then assigned to the tweezer in which it is bound.
    `models` is [species - 1][AOD], and `lost` holds the loss counts by cause. A lab with no chain has no such
    atoms.
    """

    def __init__(
        self,
        aods: VirtualAods,
        models: list[list[MotionModel]],
        physics: trajectory_model.PhysicsParameters,
        lost: Ints,
        random: np.random.Generator,
    ) -> None:
        self._aods = aods
        self._models = models
        self._physics = physics
        self._lost = lost
        self._random = random
        # For each of `VirtualAods.crossings`: whether its atom has moved since cooling, and its state if so.
        self._warm: Records = np.zeros(aods.crossings.shape, bool)
        self._states: Records = np.zeros(aods.crossings.shape, integrator.ATOM_DTYPE)

    def cool_atoms(self, species: int | None = None) -> None:
        """Reset the atoms of `species`, or of both species if None, to their initial temperature."""
        self._warm[slice(None) if species is None else self._aods.crossings["holds"] == species] = False

    def start_flight(self) -> tuple[Records, Records]:
        """Remove the atoms from their tweezers, and return their `ATOM_DTYPE` and `FLIGHT_DTYPE` records."""
        tone_count = self._aods.tones.shape[1]
        self._warm = grow_tone_table(self._warm, tone_count)
        self._states = grow_tone_table(self._states, tone_count)
        holds = self._aods.crossings["holds"].reshape(-1)
        tweezers = self._aods.find_occupied_chain_tweezers()
        atoms = self._states.reshape(-1)[tweezers]
        flights = np.zeros(len(tweezers), trajectory_model.FLIGHT_DTYPE)
        flights["species"] = holds[tweezers]
        flights["held"] = 1
        flights["cause"] = TRAVEL
        flights["y"], flights["x"] = self._aods.get_positions_um(tweezers).T
        for atom, tweezer, species in zip(atoms, tweezers, flights["species"], strict=True):
            if not self._warm.flat[tweezer]:
                integrator.thermalise_atom(
                    atom, *self._build_tweezer_trap(int(tweezer), species), self._random
                )
        holds[tweezers] = 0
        return atoms, flights

    def end_flight(self, atoms: Records, flights: Records) -> None:
        """Store each of `atoms` in the tweezer in which it is bound, or count it as lost."""
        holds = self._aods.crossings["holds"].reshape(-1)
        active = self._aods.select_chain_tweezers(self._aods.list_active())
        lost = self._lost
        positions_um = self._aods.get_positions_um(active)
        for atom, flight in zip(atoms, flights, strict=True):
            distances_um = np.hypot(*(positions_um - (atom["y"], atom["x"])).T)
            tweezer = active[distances_um.argmin()] if len(active) else None
            species = flight["species"]
            if (
                tweezer is None
                or integrator.compute_trap_energy_uk(atom, *self._build_tweezer_trap(tweezer, species)) >= 0
            ):
                lost[flight["cause"]] += 1
            elif self._random.random() >= math.exp(
                -self._physics.baseline_losses[species - 1].per_um * flight["path_um"]
            ):
                lost[TRAVEL] += 1
            elif holds[tweezer]:
                holds[tweezer] = 0
                lost[COLLISION] += 2
            else:
                holds[tweezer] = species
                self._warm.flat[tweezer] = True
                self._states.reshape(-1)[tweezer] = atom

    def _build_tweezer_trap(
        self, tweezer: int, species: int
    ) -> tuple[Records, integrator.GaussianBeam, MotionModel]:
        """Return `tweezer` as a static trap record, with its beam and the motion model of `species`."""
        aod, row, column = np.unravel_index(tweezer, self._warm.shape)
        row_tone = self._aods.tones[2 * aod, row]
        column_tone = self._aods.tones[2 * aod + 1, column]
        beam = self._models[species - 1][aod].moving_tweezer
        trap = {
            "y": row_tone["um"],
            "x": column_tone["um"],
            "depth_uk": beam.depth_uk * row_tone["light"] * column_tone["light"],
        }
        return trap, beam, self._physics.models[species - 1]


# The relative spread of the force that captures an atom from its trap. It softens the capture threshold.
CAPTURE_FORCE_SPREAD = 0.2


class SimulationState(NamedTuple):
    """The state that an atom model mutates, and its loss probabilities.

    losses: the true losses of species 1 and 2. A single-species lab repeats its entry.
    atoms: for each flat site, the species in its static trap, or 0.
    lost, encounters: as in `rule_model.TrapArray`.
    random: None for an ideal lab.
    """

    lab: Lab
    losses: tuple[Losses, Losses]
    aods: VirtualAods
    atoms: Ints
    lost: Ints
    encounters: Ints
    random: np.random.Generator | None

    @property
    def is_chain(self) -> tuple[bool, bool]:
        """Whether species 1 and 2 are trapped in a chain. A single-species lab repeats its entry."""
        species = self.lab.setup.species
        return species[0].trap_source.needs_rf, species[-1].trap_source.needs_rf

    @property
    def accepted_species(self) -> Ints:
        """For each flat site, a bit mask of the species that its static trap holds."""
        return self.lab.setup.static_trap_species.ravel()

    @property
    def collision_um(self) -> float:
        """The minimum distance from a tweezer to a trapped atom or to another tweezer."""
        return min(rule_model.COLLISION_RADIUS * compute_min_spacing_um(self.lab), rule_model.MAX_RADIUS_UM)


class RuleAtomModel:
    """Atoms simulated by `rule_model`. In an ideal lab, only a kick of 1 or more causes a loss."""

    def __init__(self, state: SimulationState) -> None:
        self._aods = state.aods
        self._random = state.random
        lab = state.lab
        (first, second) = state.losses
        positions_um = compute_true_positions_um(lab)
        pitch_um = lab.geometry.pitch_um
        rules = rule_model.LossRules(
            per_transfer=(first.per_transfer, second.per_transfer),
            per_site=(first.per_site, second.per_site),
            fatal_t1_us=float(lab.simulation.fatal_t1_us),
            fatal_t2_us=float(lab.simulation.fatal_t2_us),
            pitch_um=pitch_um,
            capture_radius_um=min(rule_model.FATAL_OFFSET * pitch_um, rule_model.MAX_RADIUS_UM),
            collision_um=state.collision_um,
            is_chain=state.is_chain,
        )
        sites = np.zeros(len(positions_um), rule_model.SITE_DTYPE)
        sites["y"], sites["x"] = positions_um.T
        sites["grip"] = rule_model.STATIC_DEPTH
        sites["takes"] = state.accepted_species
        cells = map_traps(positions_um, sites["takes"] > 0, max(rules.capture_radius_um, rules.collision_um))
        self._array = rule_model.TrapArray(state.atoms, sites, cells, rules, state.lost, state.encounters)
        self._active_tones: Ints = np.zeros((len(state.aods.tones), 1), np.int64)

    def apply_waveform(self, trace: Trace, start_us: float) -> None:
        """Simulate `trace`, as returned by `VirtualAods.receive_trace`, from lab time `start_us`."""
        aods = self._aods
        sites = self._array.sites
        tones = self._aods.tones
        self._active_tones = grow_tone_table(self._active_tones, tones.shape[1] + 1)
        if self._random is not None:
            sites["luck"] = self._random.random(len(sites))
            sites["grip"] = rule_model.STATIC_DEPTH * self._random.lognormal(
                0, CAPTURE_FORCE_SPREAD, len(sites)
            )
        for field in ("path", "moving_us", "kick"):
            aods.crossings[field][aods.makes_chain] = 0.0
        sloping = np.flatnonzero((tones["hz_per_us"] != 0) | (tones["amplitude_per_us"] != 0))
        beams = rule_model.BeamState(
            tones, aods.knots, aods.crossings, self._active_tones, np.resize(sloping, tones.size)
        )
        rule_model.simulate_transport(
            trace, compute_row_intervals(trace, tones.shape[1]), start_us, len(sloping), beams, self._array
        )
        self._apply_chain_travel_loss()

    def empty_tweezers(self) -> None:
        """Empty the moving tweezers."""
        self._aods.crossings["holds"] = 0

    def cool_atoms(self, species: int | None = None) -> None:
        """Do nothing, since the rule model does not track heating."""

    def _apply_chain_travel_loss(self) -> None:
        """Apply the travel loss of chain atoms at the end of a trace, since they are never released."""
        tweezers = self._aods.crossings.reshape(-1)
        for index in self._aods.find_occupied_chain_tweezers():
            draw = 0.0 if self._random is None else self._random.random()
            if draw >= rule_model.compute_travel_survival(tweezers[index], self._array.rules):
                rule_model.lose_atom(tweezers[index], self._array.lost, rule_model.TRAVEL)


class TrajectoryAtomModel:
    """Atoms simulated as classical trajectories, using `models` [species - 1][AOD].

    In an ideal lab, their temperature is zero and all traps have the same depth.
    """

    def __init__(self, state: SimulationState, models: list[list[MotionModel]]) -> None:
        self._aods = state.aods
        self._models = models
        self._random = state.random or np.random.default_rng(0)
        self._physics = _physics(state, models)
        positions_um = compute_true_positions_um(state.lab)
        accepted_species = state.accepted_species
        count = len(accepted_species)
        traps = np.zeros((len(models), count), integrator.STATIC_TRAP_DTYPE)
        traps["y"], traps["x"] = positions_um.T
        # The depths are a property of the apparatus, so they do not depend on the run's seed.
        if state.random is None:
            spread = 0.0
        else:
            spread = state.lab.traps.depth_spread
        factors = np.random.default_rng(count).lognormal(0, spread, count)
        for species, species_models in enumerate(models, 1):
            traps["depth_uk"][species - 1] = (
                species_models[0].static.depth_uk * factors * (accepted_species & species != 0)
            )
        max_waist_um = max(
            max(model.static.waist_um, model.moving_tweezer.waist_um)
            for species_models in models
            for model in species_models
        )
        cells = map_traps(positions_um, accepted_species > 0, integrator.CUTOFF_WAISTS * max_waist_um)
        warm = np.zeros(count, bool)
        states = np.zeros(count, integrator.ATOM_DTYPE)
        self._trapped = trajectory_model.TrappedAtoms(
            state.atoms, warm, states, traps, cells, state.lost, state.encounters
        )
        self._moving = trajectory_model.MovingAtoms(
            np.zeros(0, integrator.ATOM_DTYPE),
            np.zeros(0, trajectory_model.FLIGHT_DTYPE),
            np.zeros(1, np.int64),
        )
        self._acoustic_state: Records = np.zeros(state.aods.tones.shape, ACOUSTIC_STATE_DTYPE)
        self._chain_atoms = ChainAtoms(state.aods, models, self._physics, state.lost, self._random)

    def apply_waveform(self, trace: Trace, start_us: float) -> None:
        """Simulate `trace`, as returned by `VirtualAods.receive_trace`, from lab time `start_us`."""
        self._start_flight()
        nearby = self._integrate_trace(trace, start_us)
        self._end_chain_flight()
        trajectory_model.recapture_atoms(
            self._trapped, self._moving, nearby, self._physics, len(self._aods.list_active()) > 0
        )

    def empty_tweezers(self) -> None:
        """Empty the moving tweezers."""
        self._moving.atom_count[0] = 0
        self._aods.crossings["holds"] = 0

    def cool_atoms(self, species: int | None = None) -> None:
        """Reset the trapped atoms of `species`, or of both species if None, to their initial temperature."""
        self._trapped.warm[slice(None) if species is None else self._trapped.atoms == species] = False
        self._chain_atoms.cool_atoms(species)

    def _start_flight(self) -> None:
        """Append the chains' atoms to those in flight, and reserve capacity for all others."""
        chain_atoms, chain_flights = self._chain_atoms.start_flight()
        atoms, flights, count = self._moving
        start = int(count[0])
        stop = start + len(chain_atoms)
        # The compiled loop has no bounds checks, and all atoms may be in flight at once.
        if (size := stop + len(self._trapped.atoms)) > len(atoms):
            self._moving = trajectory_model.MovingAtoms(
                np.resize(atoms, size), np.resize(flights, size), count
            )
        self._moving.atoms[start:stop] = chain_atoms
        self._moving.flights[start:stop] = chain_flights
        count[0] = stop

    def _end_chain_flight(self) -> None:
        """Return the chains' atoms to their tweezers. The others stay in flight, in their order."""
        atoms, flights, count = self._moving
        in_chain = np.array(self._physics.is_chain)[flights["species"][: count[0]] - 1]
        chain_slots = np.flatnonzero(in_chain)
        self._chain_atoms.end_flight(atoms[chain_slots], flights[chain_slots])
        other_slots = np.flatnonzero(~in_chain)
        count[0] = len(other_slots)
        atoms[: count[0]] = atoms[other_slots]
        flights[: count[0]] = flights[other_slots]

    def _integrate_trace(self, trace: Trace, start_us: float) -> integrator.NearbyBeams:
        outputs, tones = self._aods.tones.shape
        self._acoustic_state = grow_tone_table(self._acoustic_state, tones)
        active = trajectory_model.ActiveSpans(
            np.empty((outputs, tones), trajectory_model.TONE_SPAN_DTYPE), np.zeros(outputs, np.int64)
        )
        nearby = integrator.allocate_nearby_beams(outputs, tones, len(self._trapped.atoms))
        physics = self._physics
        waits_for_settling = any(physics.is_chain)
        for samples in sample_trace(
            trace, start_us, self._aods, self._acoustic_state, self._models[0], waits_for_settling
        ):
            trajectory_model.integrate_atoms(
                samples, self._trapped, self._moving, active, nearby, physics, self._random
            )
        return nearby


def _physics(state: SimulationState, models: list[list[MotionModel]]) -> trajectory_model.PhysicsParameters:
    lab = state.lab
    is_ideal = state.random is None
    first, second = (
        species_models[0]._replace(temperature_uk=0.0) if is_ideal else species_models[0]
        for species_models in (models[0], models[-1])
    )
    heating_uk = 0.0 if is_ideal else lab.atoms.heating_per_transfer_uk
    baseline_losses = [
        trajectory_model.BaselineLosses(
            losses.per_transfer, -math.log1p(-losses.per_site) / lab.geometry.pitch_um, heating_uk
        )
        for losses in state.losses
    ]
    moving_tweezers = np.array(
        [
            integrator.build_tweezer_table([model.moving_tweezer for model in species_models])
            for species_models in models
        ]
    )
    return trajectory_model.PhysicsParameters(
        (first, second),
        (baseline_losses[0], baseline_losses[1]),
        moving_tweezers,
        state.collision_um,
        state.aods.makes_chain,
        state.is_chain,
    )
