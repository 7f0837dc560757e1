"""The trap sets that hold the virtual atoms: static traps, or the AOD's tweezers.

Both classes index their traps and have the same methods. A static trap's index is its flat site. A chain's
trap is a tweezer, which may be on any site or on none.
"""

import numpy as np
from scipy.spatial import KDTree

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.lab import Lab, trap_sources
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.physics.model import compute_min_spacing_um
from artiq_pca.sim.aod import VirtualAods, compute_true_positions_um
from artiq_pca.sim.camera import CalibratedCamera, VirtualCamera
from artiq_pca.sim.rule_model import ACTIVE_DEPTH, STATIC_DEPTH

NO_SITE = -1
# A tweezer is on a site if it is within this fraction of the minimum trap spacing.
ON_SITE_TOLERANCE = 0.25
# A tweezer of this depth loads about half as often as a nominal one.
HALF_LOADING_DEPTH = 0.5
# The rate of loss for each MHz by which two tones are closer than simulation.beat_mhz.
BEAT_LOSS_PER_S_AND_MHZ = 1000.0

SimulatedCameraModel = VirtualCamera | CalibratedCamera


class VirtualStaticTraps:
    """The static traps. `atoms` holds the species in each trap, or 0."""

    def __init__(self, lab: Lab) -> None:
        self.atoms = np.zeros(len(lab.geometry.points_um), np.uint8)
        self._trap_mask = lab.setup.static_trap_species.ravel() > 0

    def get_site_species(self) -> Ints:
        """Return the species on each flat site, or 0."""
        return self.atoms

    def get_defect_occupancies(self) -> tuple[Ints, Ints]:
        """Return the site species for checking the target sites, and for the must-be-empty sites."""
        return self.atoms, self.atoms

    def find_loadable_traps(self) -> tuple[Ints, Ints, Floats]:
        """Return the loadable traps, their flat sites, and their loading probability relative to nominal."""
        sites = np.arange(len(self.atoms))
        return sites, sites, self._trap_mask.astype(float)

    def get_sites(self, traps: Ints) -> Ints:
        """Return the flat site of each of `traps`."""
        return traps

    def get_site_pixels(self, camera: SimulatedCameraModel) -> Floats:
        """Return where `camera` shows each flat site."""
        return camera.sites_px

    def get_trap_pixels(self, camera: SimulatedCameraModel, traps: Ints) -> Floats:
        """Return where `camera` shows each of `traps`."""
        return camera.sites_px[traps]

    def get_shallow_mask(self, traps: Ints) -> Mask:
        """Return which of `traps` are too shallow to hold an atom through an image."""
        return np.zeros(len(traps), bool)

    def draw_beat_losses(self, seconds: float, random: np.random.Generator) -> Ints:
        """Return the traps whose atom is lost to the beat of two tones within `seconds`."""
        return np.zeros(0, np.int64)


class VirtualChainTraps:
    """The active tweezers of the chain AODs. Sites use the comb layout while the entire comb is active."""

    def __init__(self, lab: Lab, aods: VirtualAods) -> None:
        self._aods = aods
        self._lines = {aod.index: source.chain.get_sites(aod.index) for aod, source in lab.setup.get_chains()}
        self._comb_um = compute_true_positions_um(lab)
        self._site_count = len(lab.geometry.points_um)
        self._beat_mhz = lab.simulation.beat_mhz
        self._gap_um = compute_min_spacing_um(lab)
        self._comb_trees = self._build_site_trees(lab, Layout.LOADING)
        self._sorted_trees = self._build_site_trees(lab, Layout.SORTED)

    @property
    def atoms(self) -> Ints:
        """The species in each tweezer, or 0. It is a view, which is valid until the next trace."""
        return self._aods.crossings["holds"].reshape(-1)

    def get_site_species(self) -> Ints:
        """Return the species on each flat site, or 0, as a read-only copy."""
        species = self._build_site_species(self._select_layouts(), ON_SITE_TOLERANCE)
        species.setflags(write=False)
        return species

    def get_defect_occupancies(self) -> tuple[Ints, Ints]:
        """Return the site species of the sorted layout, for target sites and for must-be-empty sites.

        An atom between two sites fills neither in the first array, and occupies the nearer one in the second.
        """
        return self._build_site_species(self._sorted_trees, ON_SITE_TOLERANCE), self._build_site_species(
            self._sorted_trees, 1.0
        )

    def find_loadable_traps(self) -> tuple[Ints, Ints, Floats]:
        """Return the loadable traps, their nearest flat sites, and their loading probability relative to
        nominal.
        """
        active = self._aods.select_chain_tweezers(self._aods.list_active())
        depths = self._aods.get_depths(active)
        loading_fractions = (
            (depths > STATIC_DEPTH)
            * (1 + HALF_LOADING_DEPTH**4)
            * depths**4
            / (depths**4 + HALF_LOADING_DEPTH**4)
        )
        return active, self._find_nearest_sites(active, self._select_layouts(), np.inf), loading_fractions

    def get_sites(self, traps: Ints) -> Ints:
        """Return the nearest flat site of the comb for each of the tweezers `traps`."""
        return self._find_nearest_sites(traps, self._comb_trees, np.inf)

    def get_site_pixels(self, camera: SimulatedCameraModel) -> Floats:
        """Return where `camera` shows each flat site of the comb."""
        return camera.projection.to_pixels(self._comb_um)

    def get_trap_pixels(self, camera: SimulatedCameraModel, traps: Ints) -> Floats:
        """Return where `camera` now shows each of these tweezers."""
        return camera.projection.to_pixels(self._aods.get_positions_um(traps))

    def get_shallow_mask(self, traps: Ints) -> Mask:
        """Return which of these tweezers are too shallow to hold an atom through an image."""
        return self._aods.get_depths(traps) < STATIC_DEPTH

    def draw_beat_losses(self, seconds: float, random: np.random.Generator) -> Ints:
        """Return the tweezers whose atom is lost to the beat of two tones within `seconds`."""
        traps = self._aods.find_occupied_chain_tweezers()
        survival = np.exp(-seconds * self.compute_beat_loss_per_s(traps))
        return traps[random.random(len(traps)) >= survival]

    def compute_beat_loss_per_s(self, traps: Ints) -> Floats:
        """Return the loss rate in each of the tweezers `traps` from the beat with the nearest tone."""
        gaps_mhz = np.full(self._aods.tones.shape, np.inf)
        for gaps, tones in zip(gaps_mhz, self._aods.tones, strict=True):
            active = np.flatnonzero(tones["light"] > ACTIVE_DEPTH)
            active = active[np.argsort(tones["hz"][active])]
            steps = np.diff(tones["hz"][active], prepend=-np.inf, append=np.inf) / 1e6
            gaps[active] = np.minimum(steps[:-1], steps[1:])
        closest_mhz = self._aods.gather_tone_values(gaps_mhz, traps).min(axis=1)
        return BEAT_LOSS_PER_S_AND_MHZ * np.maximum(self._beat_mhz - closest_mhz, 0.0)

    def _build_site_trees(self, lab: Lab, layout: Layout) -> list[KDTree]:
        return [KDTree(compute_true_positions_um(lab, layout)[sites]) for sites in self._lines.values()]

    def _select_layouts(self) -> list[KDTree]:
        active_sites = self._find_nearest_sites(self._aods.list_active(), self._comb_trees, ON_SITE_TOLERANCE)
        layouts = zip(self._lines.values(), self._comb_trees, self._sorted_trees, strict=True)
        return [
            comb if np.isin(sites, active_sites).all() else sorted_tree
            for sites, comb, sorted_tree in layouts
        ]

    def _find_nearest_sites(self, tweezers: Ints, layouts: list[KDTree], tolerance_gaps: float) -> Ints:
        sites = np.full(len(tweezers), NO_SITE)
        positions_um = self._aods.get_positions_um(tweezers)
        for (aod, line), layout in zip(self._lines.items(), layouts, strict=True):
            aod_mask = self._aods.get_aod_indices(tweezers) == aod
            distances_um, nearest = layout.query(positions_um[aod_mask])
            sites[aod_mask] = np.where(distances_um <= tolerance_gaps * self._gap_um, line[nearest], NO_SITE)
        return sites

    def _build_site_species(self, layouts: list[KDTree], tolerance_gaps: float) -> Ints:
        species = np.zeros(self._site_count, np.uint8)
        tweezers = np.flatnonzero(self.atoms)
        sites = self._find_nearest_sites(tweezers, layouts, tolerance_gaps)
        species[sites[sites != NO_SITE]] = self.atoms[tweezers[sites != NO_SITE]]
        return species


TrapSet = VirtualStaticTraps | VirtualChainTraps


def create_trap_sets(lab: Lab, static: VirtualStaticTraps, aods: VirtualAods) -> list[TrapSet]:
    """Return the trap set of each species. Species with the same type of source share a set."""
    trap_sets: dict[type, TrapSet] = {trap_sources.StaticTraps: static}
    if lab.setup.needs_rf:
        trap_sets[trap_sources.AodChain] = VirtualChainTraps(lab, aods)
    return [trap_sets[type(species.trap_source)] for species in lab.setup.species]


def describe_beating(lab: Lab) -> str:
    """Return a warning if a chain's tones are close enough for their beat to eject atoms, or else ""."""
    gaps_hz = [np.inf]
    for aod, source in lab.setup.get_chains():
        sites = source.chain.get_sites(aod.index)
        for layout in Layout:
            along_um = source.get_positions_um(layout).reshape(-1, 2)[sites, source.axis]
            gaps_hz += np.abs(np.diff(aod.lab.to_frequency_hz(source.axis, along_um))).tolist()
    if min(gaps_hz) >= 1e6 * lab.simulation.beat_mhz:
        return ""
    return (
        f"The chain's tones come within {min(gaps_hz) / 1e6:.2f} MHz of each other. Their beat heats "
        f"atoms out, in the virtual lab below simulation.beat_mhz = {lab.simulation.beat_mhz:g}. Use a "
        "larger step_mhz or target.spacing_um, with fewer traps or a wider band."
    )
