"""A simulated apparatus whose only inputs are RF and triggers. It has no access to plans."""

import logging
import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import zip_longest

import numpy as np

from artiq_pca.array_types import Floats, Frame, Ints, Mask
from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.calibration.calibrate import calibrate_known_sites
from artiq_pca.jit import COMPILED
from artiq_pca.lab import Lab
from artiq_pca.physics.deflector import build_strobed_models
from artiq_pca.physics.model import NO_NUMBA_WARNING, build_lab_models, describe_assumptions
from artiq_pca.random_loads import assign_species
from artiq_pca.rf.waveform import Trace
from artiq_pca.sim.aod import VirtualAods
from artiq_pca.sim.atom_models import RuleAtomModel, SimulationState, TrajectoryAtomModel
from artiq_pca.sim.rule_model import BEATING, CAUSES, IMAGING, VACUUM
from artiq_pca.sim.traps import TrapSet, VirtualStaticTraps, create_trap_sets, describe_beating
from artiq_pca.sim.true_species import VirtualSpecies
from artiq_pca.species_ids import FIRST, SECOND

logger = logging.getLogger(__name__)

# The target number of site samples in a calibration, and the bounds on its frame count.
CALIBRATION_SITES = 20_000
CALIBRATION_FRAMES = (32, 300)
MAX_RENDERED_DEPTH = 30.0  # far past the AOD's saturation; it bounds the photons that a frame must draw
# A large array has enough samples in fewer frames, and the fit holds several copies of the stack.
CALIBRATION_PIXELS = 2**23
MIN_FRAMES = 8


class VirtualLab:
    """Atoms, traps, crossed AODs and a camera, as `lab` and its [simulation] table describe them.

    `atoms` and `species` are the true site states; tests may read and assign them. With `ideal`, there are no
    random losses and frames have no noise, but loading stays random and invalid RF still loses atoms. All
    tones start inactive, so a chain must receive its comb before it can load.

    Each species' camera reproduces its entry of `calibrations`, or else the lab's calibration file. `time_s`
    is the lab's clock, and `has_trajectories` is whether the trajectory model is in use. `meetings` counts
    the traces in which tweezers of different AODs overlapped, with or without atoms. Setting `is_filtered` to
    False removes the filter that blocks a chain's trap light from the camera.
    """

    def __init__(
        self,
        lab: Lab,
        seed: int | None = None,
        ideal: bool = False,
        calibrations: Sequence[Calibration | None] = (),
    ) -> None:
        self.lab = lab
        self.ideal = ideal
        self.time_s = 0.0
        self.meetings = 0
        self.is_filtered = True
        # Separate random streams make the n-th load independent of earlier traces and images.
        self._loading_random, self._loss_random, transport_random, self._noise_random = np.random.default_rng(
            seed
        ).spawn(4)
        self._aods = VirtualAods(lab)
        static = VirtualStaticTraps(lab)
        trap_sets = create_trap_sets(lab, static, self._aods)
        self._trap_sets = list(dict.fromkeys(trap_sets))
        self._species_models = [
            VirtualSpecies(lab, species, trap_set, ideal, calibration)
            for species, trap_set, calibration in zip_longest(lab.setup.species, trap_sets, calibrations)
        ]
        self._lost = np.zeros(len(CAUSES), np.int64)
        self._encounters = np.zeros(1, np.int64)
        losses = (self._species_models[0].losses, self._species_models[-1].losses)
        state = SimulationState(
            lab,
            losses,
            self._aods,
            static.atoms,
            self._lost,
            self._encounters,
            None if ideal else transport_random,
        )
        models, strobe_warning = build_strobed_models(lab, build_lab_models(lab))
        self.has_trajectories = models is not None
        self._model = RuleAtomModel(state) if models is None else TrajectoryAtomModel(state, models)
        numba_warning = NO_NUMBA_WARNING if self.has_trajectories and not COMPILED else ""
        if warning := " ".join(
            filter(None, (describe_assumptions(lab), strobe_warning, numba_warning, describe_beating(lab)))
        ):
            _warn_once(warning)

    @property
    def species(self) -> Ints:
        """For each site, as uint8, the species of its atom, or 0.

        A chain's sites use the comb layout while the entire comb is active, and the sorted layout otherwise.
        """
        return _merge_species([trap_set.get_site_species() for trap_set in self._trap_sets]).reshape(
            self.lab.traps.shape
        )

    @species.setter
    def species(self, species: Ints) -> None:
        accepted_species = self.lab.setup.trap_species
        assigned_species = (
            np.where(np.isin(species, (FIRST, SECOND)), species, 0).astype(np.uint8) & accepted_species
        )
        for trap_set in self._trap_sets:
            traps, sites, fractions = trap_set.find_loadable_traps()
            trap_set.atoms[traps] = assigned_species.flat[sites] * (fractions > 0)
        self._model.cool_atoms()

    @property
    def atoms(self) -> Mask:
        """For each site, whether it holds an atom. An assigned atom is of the first species that fits."""
        if len(self._species_models) == 1:
            return self.species.view(bool)
        return _make_read_only(self.species > 0)

    @atoms.setter
    def atoms(self, occupancy: Mask) -> None:
        self.species = np.asarray(occupancy, bool) * np.where(self._species_models[0].traps, FIRST, SECOND)

    @property
    def lost(self) -> dict[str, int]:
        """The count of lost atoms by cause. "no trap" includes atoms that were discarded on purpose."""
        return dict(zip(CAUSES, self._lost.tolist(), strict=True))

    @property
    def is_off(self) -> bool:
        """Whether every tone is off."""
        return self._aods.is_off

    @property
    def frame_shape(self) -> tuple[int, int]:
        """The height and width of a frame, in pixels."""
        return self._species_models[0].camera.shape

    def is_defect_free(self, target: Mask | Ints, clear: Mask) -> bool:
        """Return whether the true atoms, regardless of any image, fill `target` and leave `clear` empty.

        `target` holds each site's species. If it is a bool mask, the lab's target specifies the species. A
        chain is evaluated in its sorted layout.
        """
        by_trap_set = zip(*(trap_set.get_defect_occupancies() for trap_set in self._trap_sets), strict=True)
        on_sites, near_sites = (_merge_species(arrays).reshape(target.shape) for arrays in by_trap_set)
        species = self.lab.setup.target_species if target.dtype == bool else target
        is_right = (on_sites > 0) & ((on_sites == species) | (species == 0))
        return bool(is_right[target > 0].all() and not near_sites[clear].any())

    def get_site_pixels(self, species: int = FIRST) -> Floats:
        """Return the current [row, column] pixel position of each site. A chain uses its comb layout."""
        return (self._get_species_model(species).sites_px + self._compute_drift_px()).reshape(
            *self.lab.traps.shape, 2
        )

    def load(self, seconds: float | None = None, zone: Mask | None = None) -> None:
        """Replace all atoms with a new random load, which takes `seconds` (default: `sequence.load_ms`).

        With a `zone`, only its sites are loaded, and the other atoms stay in their traps.
        """
        if seconds is None:
            seconds = 1e-3 * self.lab.sequence.load_ms
        self._model.empty_tweezers()
        self._model.cool_atoms()
        if zone is None:
            zone = np.ones(self.lab.traps.shape, bool)
            self.time_s += seconds
        else:
            for trap_set in self._trap_sets:
                traps, sites, _ = trap_set.find_loadable_traps()
                trap_set.atoms[traps[zone.flat[sites]]] = 0
            self.wait(seconds)
        for trap_set in self._trap_sets:
            traps, sites, fractions = trap_set.find_loadable_traps()
            probabilities = [
                species_model.load_probability[sites] * fractions for species_model in self._species_models
            ]
            load = assign_species(self._loading_random.random(len(traps)), probabilities)
            loaded = zone.flat[sites]
            trap_set.atoms[traps[loaded]] = load[loaded]

    def wait(self, seconds: float) -> None:
        """Advance the clock by `seconds`, and apply the vacuum and beating losses."""
        if seconds < 0:
            raise InputError(f"the virtual lab cannot wait for {seconds:g} s. Give a time of 0 or more.")
        self._advance_time(seconds, self._species_models)

    def hear(self, trace: Trace) -> None:
        """Apply `trace` to the AODs, with its time 0 at the current time. Tones retain their final state."""
        if not len(trace):
            return
        self._encounters[0] = 0
        self._model.apply_waveform(self._aods.receive_trace(trace), 1e6 * self.time_s)
        if self._encounters[0] and not self.meetings:
            logger.warning(
                "In the virtual lab, tweezers of different AODs have met, and lost any atoms that they held. "
                "Align each AOD, or raise traps.clearance_um."
            )
        self.meetings += int(self._encounters[0])
        self.wait(1e-9 * int(trace["time_ns"][-1]))

    def expose(
        self, light_s: float | None = None, readout_s: float | None = None, species: int = FIRST
    ) -> Frame:
        """Illuminate `species` and return a frame. `light_s` and `readout_s` default to the lab's times.

        An atom that is lost during the exposure fluoresces for a fraction of it. The light cools the
        remaining atoms. Active tweezers also appear as spots, except those of a chain while `is_filtered` is
        True.
        """
        species_model = self._get_species_model(species)
        light_s = species_model.exposure_s if light_s is None else light_s
        other_models = [other for other in self._species_models if other is not species_model]
        traps = np.flatnonzero(species_model.trap_set.atoms == species)
        sites = species_model.trap_set.get_sites(traps)
        fluorescence = (
            light_s
            / species_model.exposure_s
            * self._apply_imaging_losses(species_model, traps, sites, light_s)
        )
        spots = [
            (
                species_model.trap_set.get_trap_pixels(species_model.camera, traps),
                species_model.camera.site_light[sites] * fluorescence,
            )
        ]
        if crosstalk := self.lab.simulation.second_species.crosstalk * light_s / species_model.exposure_s:
            light = crosstalk * np.median(species_model.camera.site_light[species_model.traps.ravel()])
            for other in other_models:
                others = np.flatnonzero(other.trap_set.atoms == other.species_id)
                spots.append(
                    (
                        other.trap_set.get_trap_pixels(species_model.camera, others),
                        np.full(len(others), light),
                    )
                )
        if len(visible := self._find_visible_tweezers()):
            spots.append(self._compute_tweezer_spots(species_model, visible))
        positions_px, lights = map(np.concatenate, zip(*spots, strict=True))
        frame = self._render_frame(species_model, positions_px, lights, self._noise_random)
        self._advance_time(light_s, other_models)
        self.wait(1e-3 * self.lab.sequence.readout_ms if readout_s is None else readout_s)
        return frame

    def calibration(self, species: int = FIRST) -> Calibration:
        """Return the camera's adopted calibration, or else compute one from the true sites and a stack of
        frames.

        A chain's calibration is for its comb. The lab's state does not change.
        """
        species_model = self._get_species_model(species)
        if species_model.adopted_calibration is not None:
            return species_model.adopted_calibration
        sites_px = self.get_site_pixels(species)
        shape = species_model.camera.shape
        in_frame = (sites_px > 0) & (sites_px < np.subtract(shape, 1))
        if species_model.trap_source.needs_rf and not in_frame[species_model.traps].all():
            raise InputError(
                "The virtual AOD puts its chain outside the camera's frame. Bring the centre_mhz, step_mhz "
                "and swap_axes of [simulation] nearer to those of [aod]."
            )
        random = np.random.default_rng(0)
        frames = []
        frame_count = int(np.clip(CALIBRATION_SITES // species_model.traps.sum(), *CALIBRATION_FRAMES))
        for _ in range(min(frame_count, max(CALIBRATION_PIXELS // math.prod(shape), MIN_FRAMES))):
            occupied = (species_model.traps & (random.random(species_model.traps.shape) < 0.5)).ravel()
            frames.append(
                self._render_frame(
                    species_model,
                    species_model.sites_px[occupied],
                    species_model.camera.site_light[occupied],
                    random,
                )
            )
        return calibrate_known_sites(np.array(frames), sites_px, species_model.traps)

    def _get_species_model(self, species: int) -> VirtualSpecies:
        if not 1 <= species <= len(self._species_models):
            raise InputError(
                f"This lab has {len(self._species_models)} species, so there is no species {species}."
            )
        return self._species_models[species - 1]

    def _advance_time(self, seconds: float, unilluminated: list[VirtualSpecies]) -> None:
        self.time_s += seconds
        for species_model in unilluminated:
            atoms = species_model.trap_set.atoms
            if count := self._loss_random.binomial(
                atoms.size, -math.expm1(-seconds / species_model.losses.lifetime_s)
            ):
                lost_traps = self._loss_random.choice(atoms.size, count, replace=False)
                self._lose_atoms(
                    species_model.trap_set, lost_traps[atoms[lost_traps] == species_model.species_id], VACUUM
                )
        if not self.ideal:
            for trap_set in self._trap_sets:
                self._lose_atoms(trap_set, trap_set.draw_beat_losses(seconds, self._loss_random), BEATING)

    def _lose_atoms(self, trap_set: TrapSet, traps: Ints, cause: int) -> None:
        trap_set.atoms[traps] = 0
        self._lost[cause] += len(traps)

    def _apply_imaging_losses(
        self, species_model: VirtualSpecies, traps: Ints, sites: Ints, light_s: float
    ) -> Floats:
        """Apply imaging and vacuum losses to `traps`. Return the fraction of `light_s` for which each atom
        fluoresces.
        """
        per_image = species_model.image_loss[sites]
        fractions = np.ones(len(traps))
        per_image[species_model.trap_set.get_shallow_mask(traps)] = 1.0
        imaging_loss = 1 - (1 - per_image) ** (light_s / species_model.exposure_s)
        total_loss = 1 - (1 - imaging_loss) * math.exp(-light_s / species_model.losses.lifetime_s)
        draws = self._loss_random.random(len(traps))
        if (is_lost := draws < total_loss).any():
            fractions[is_lost] = self._loss_random.random(is_lost.sum())
            self._lose_atoms(species_model.trap_set, traps[draws < imaging_loss], IMAGING)
            self._lose_atoms(species_model.trap_set, traps[is_lost & (draws >= imaging_loss)], VACUUM)
        if light_s > 0:
            self._model.cool_atoms(species_model.species_id)
        return fractions

    def _find_visible_tweezers(self) -> Ints:
        """Return the active tweezers whose light reaches the camera."""
        active = self._aods.list_active()
        is_blocked = self._aods.makes_chain & self.is_filtered
        return active[~is_blocked[self._aods.get_aod_indices(active)]]

    def _compute_tweezer_spots(self, species_model: VirtualSpecies, active: Ints) -> tuple[Floats, Floats]:
        """Return the chromatically shifted pixel positions of the `active` tweezers, and their light."""
        camera = species_model.camera
        simulation = self.lab.simulation
        centre = (np.array(camera.shape) - 1) / 2
        spots = (
            camera.projection.to_pixels(self._aods.get_positions_um(active)) - centre
        ) * simulation.tweezer_magnification
        shifts = np.array([simulation.select_aod(aod).tweezer_shift_px for aod in range(self.lab.aod.count)])
        light = camera.tweezer_light * self._aods.get_depths(active).clip(max=MAX_RENDERED_DEPTH)
        return centre + spots + shifts[self._aods.get_aod_indices(active)], light

    def _compute_drift_px(self) -> Floats:
        return np.array(self.lab.simulation.drift_px_per_min) * (self.time_s / 60)

    def _render_frame(
        self, species_model: VirtualSpecies, spots_px: Floats, light: Floats, random: np.random.Generator
    ) -> Frame:
        if self.ideal:
            return species_model.camera.render_mean_frame(spots_px + self._compute_drift_px(), light)
        return species_model.camera.render_noisy_frame(spots_px + self._compute_drift_px(), light, random)


def _merge_species(arrays: Sequence[Ints]) -> Ints:
    """Return the species on each site, from one array for each trap set. A single array is not copied."""
    return reduce(lambda first, second: _make_read_only(first | second), arrays)


def _make_read_only(atoms: np.ndarray) -> np.ndarray:
    """Make `atoms` read-only, since a write to a copy of the true state would be silently lost."""
    atoms.setflags(write=False)
    return atoms


@lru_cache(maxsize=1)
def _warn_once(warning: str) -> None:
    logger.warning("%s", warning)  # cached because a scan creates a virtual lab for each point
