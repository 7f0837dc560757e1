"""The true parameters of one species in the virtual lab: loading, losses and imaging."""

import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.lab import Lab
from artiq_pca.lab.setup import SpeciesSetup
from artiq_pca.lab.tables import Losses
from artiq_pca.sim.aod import compute_true_positions_um
from artiq_pca.sim.camera import CalibratedCamera, VirtualCamera
from artiq_pca.sim.traps import TrapSet

logger = logging.getLogger(__name__)

NO_LOSSES = Losses.model_construct(per_transfer=0.0, per_site=0.0, per_image=0.0, lifetime_s=math.inf)


class VirtualSpecies:
    """One species, whose `species_id` is 1 or 2. Its camera reproduces `calibration`, or the lab's file.

    traps: the mask of sites that can hold the species.
    trap_set: the traps that hold its atoms.
    load_probability, image_loss: for each flat site, the loading probability and the loss per image.
    adopted_calibration: the calibration that `camera` reproduces, or None for the built-in camera.
    sites_px: the frame position of each flat site, before any drift.
    """

    def __init__(
        self, lab: Lab, species: SpeciesSetup, trap_set: TrapSet, ideal: bool, calibration: Calibration | None
    ) -> None:
        species_id = species.id
        simulation = lab.simulation.select_species(species_id)
        view = species.lab.copy_with_changes(simulation=simulation)
        self.trap_source = species.trap_source
        self.trap_set = trap_set
        self.species_id = species_id
        self.traps = view.traps.grid()
        self.exposure_s = 1e-3 * view.sequence.exposure_ms
        self.losses = NO_LOSSES if ideal else view.losses.copy_with_changes(**simulation.losses.model_dump())
        bad_mask = lab.traps.build_site_mask(simulation.bad_traps, "In simulation.bad_traps, the trap")
        loading = view.traps.copy_with_changes(
            loading_probability=simulation.loading_probability
        ).loading_probability
        self.load_probability = (
            self.traps * loading * np.where(bad_mask, simulation.bad_trap_loading, 1.0)
        ).ravel()
        self.image_loss = np.where(
            bad_mask & (not ideal), simulation.bad_trap_loss, self.losses.per_image
        ).ravel()
        self.adopted_calibration: Calibration | None = None
        if simulation.use_calibration:
            self.adopted_calibration = calibration or _load_calibration_file(view)
        positions_um = compute_true_positions_um(lab)
        self.camera = (
            VirtualCamera(view)
            if self.adopted_calibration is None
            else CalibratedCamera(view, self.adopted_calibration, positions_um)
        )
        self.sites_px = trap_set.get_site_pixels(self.camera)


def _load_calibration_file(lab: Lab) -> Calibration | None:
    """Load camera.calibration_file. Return None if it is missing or stale, as Calibrate imaging still needs
    frames.
    """
    if lab.camera.calibration_file is None:
        return None
    try:
        calibration = Calibration.load(Path(lab.camera.calibration_file))
        # The virtual camera uses only the optics, so the exposure conditions need not match.
        replace(calibration, conditions=None).check_matches_lab(lab)
    except InputError as error:
        logger.warning("The virtual lab uses its built-in camera, not camera.calibration_file. %s", error)
        return None
    return calibration
