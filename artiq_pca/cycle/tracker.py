"""Track the probability that each site holds an atom, from image to image.

Each image updates the probabilities by Bayes' rule, and each plan carries them to other sites. The loss rates
in that prediction are estimated from the run's own images, so `[losses]` is not used.

The `predict_` methods do not run while the atoms wait for a Program. Arrays are flat, by trap.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Mask
from artiq_pca.cycle.records import Image, Loading, Occupancy
from artiq_pca.lab import Lab
from artiq_pca.lab.setup import SpeciesSetup
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.planning.plan import Plan

if TYPE_CHECKING:
    from artiq_pca.imaging.calibration import Calibration
    from artiq_pca.imaging.likelihood import SignalLikelihood

# For each layout, one likelihood per species.
Likelihoods = Mapping[Layout, Sequence["SignalLikelihood"]]

# Pessimistic initial rates, each with the weight of one observed event.
INITIAL_IMAGE_LOSS = 0.01
INITIAL_MOVE_LOSS = 0.05
INITIAL_HOLD_LOSS = 0.2
INITIAL_APPEARANCE = 0.02
# An estimate remembers about this many events, so a fault that causes many replaces it within a few images.
MAX_EVENTS = 20.0
# No rate is closer than this to 0 or 1, so that a clear signal can always overrule the prediction.
MIN_RATE = 1e-4
# The fraction of a static atom's loss between two images that occurs during an exposure.
EXPOSURE_LOSS_FRACTION = 0.5
# Another image is worthwhile above these expected counts of misclassified target sites.
MAX_HIDDEN_VACANCIES = 0.05
MAX_FALSE_VACANCIES = 0.15


def build_likelihoods(lab: Lab, calibrations: Sequence["Calibration"]) -> Likelihoods:
    """Build the likelihoods from each species' calibration for the loading layout."""
    from artiq_pca.imaging.chain_layouts import derive_sorted_calibration  # imports scipy
    from artiq_pca.imaging.likelihood import SignalLikelihood

    likelihoods: dict[Layout, list[SignalLikelihood]] = {layout: [] for layout in Layout}
    for species, calibration in zip(lab.setup.species, calibrations, strict=True):
        likelihood = SignalLikelihood(calibration)
        likelihoods[Layout.LOADING].append(likelihood)
        if species.trap_source.is_respaced:
            likelihood = SignalLikelihood(derive_sorted_calibration(calibration, species.lab))
        likelihoods[Layout.SORTED].append(likelihood)
    return likelihoods


class RateEstimate:
    """The running estimate of an event's probability per trial, which starts at `initial_rate`."""

    def __init__(self, initial_rate: float) -> None:
        self._events = 1.0
        self._trials = 1 / max(initial_rate, MIN_RATE)

    @property
    def rate(self) -> float:
        """The estimate, limited by `MIN_RATE`."""
        return min(max(self._events / self._trials, MIN_RATE), 1 - MIN_RATE)

    def add_counts(self, events: float, trials: float) -> None:
        """Add the expected counts of one image, and discount the older ones."""
        self._events += events
        self._trials += trials
        discount = min(MAX_EVENTS / self._events, MAX_EVENTS / MIN_RATE / self._trials, 1.0)
        self._events *= discount
        self._trials *= discount


class _Cause(NamedTuple):
    """A cause of loss or of new atoms in one prediction, with its trials and expected events by trap."""

    estimate: RateEstimate
    trials: Floats
    events: Floats


class _SpeciesTracker:
    """The probabilities of one species. Calls of a `predict_` method and of `update` alternate."""

    def __init__(self, species: SpeciesSetup) -> None:
        self._traps = species.trap_source.trap_mask.ravel()
        self.probabilities: Floats = 0.5 * self._traps
        self._image_loss = RateEstimate(INITIAL_IMAGE_LOSS)
        # The first moves of a load meet more undetected atoms than a repair does.
        self._sort_loss = RateEstimate(INITIAL_MOVE_LOSS)
        self._repair_loss = RateEstimate(INITIAL_MOVE_LOSS)
        self._appearance = RateEstimate(INITIAL_APPEARANCE)
        self._hold_losses = {loading: RateEstimate(INITIAL_HOLD_LOSS) for loading in Loading}
        loading_probability = species.lab.traps.loading_probability
        self._loading_rates = {
            Loading.FRESH: RateEstimate(loading_probability),
            Loading.KEPT: RateEstimate(INITIAL_APPEARANCE),
            Loading.ZONE: RateEstimate(loading_probability),
        }
        self._loss_causes: list[_Cause] = []
        self._gain_cause: _Cause | None = None
        self._is_updated = False

    def predict_load(self, loading: Loading, loaded_sites: Mask, active: Mask) -> None:
        """Predict the first image of a load that replaces the atoms on `loaded_sites`."""
        self._estimate_rates()
        traps = self._traps & active
        carried = self.probabilities * (traps & ~loaded_sites)
        if loading == Loading.KEPT:
            vacancies = traps - carried
        else:
            vacancies = 1.0 * (traps & loaded_sites)
        losses = [(self._hold_losses[loading], np.ones(len(traps)))]
        self._set_prior(carried, losses, self._loading_rates[loading], vacancies)

    def predict_moves(self, plan: Plan, is_repair: bool, active: Mask) -> None:
        """Predict the image after `plan`, with atoms only in the `active` traps."""
        self._estimate_rates()
        traps = self._traps & active
        origins = plan.site_origin.ravel()
        is_filled = origins >= 0
        # A chain's atoms move without a transfer.
        move_counts = np.maximum(plan.site_transfers.ravel() / 2, plan.site_sweeps.ravel() > 0)
        undetected = self.probabilities * (plan.initial_species.ravel() == 0)
        delivered = self.probabilities[origins] * is_filled
        # Two atoms in one trap are both lost.
        carried = (delivered + undetected - 2 * delivered * undetected) * traps
        move_loss = self._repair_loss if is_repair else self._sort_loss
        losses = [(self._image_loss, np.ones(len(traps))), (move_loss, move_counts)]
        self._set_prior(carried, losses, self._appearance, (traps - carried) * ~is_filled)

    def predict_repeat(self, active: Mask) -> None:
        """Predict an image that directly follows the last one."""
        self._estimate_rates()
        traps = self._traps & active
        carried = self.probabilities * traps
        losses = [(self._image_loss, np.ones(len(traps)))]
        self._set_prior(carried, losses, self._appearance, np.zeros(len(traps)))

    def update(self, likelihood: "SignalLikelihood", signals: Floats) -> Mask:
        """Apply the `signals` of one exposure, and return the traps that probably hold an atom after it."""
        ratios = likelihood.compute_ratios(signals)
        absent = self._empty * ratios.empty + self._lost_in_exposure * ratios.lost
        self.probabilities = self._present / (self._present + absent)
        self._is_updated = True
        return self.probabilities > 0.5

    def count_hidden_vacancies(self, sites: Mask) -> float:
        """Return the expected vacancies on `sites`, less those that one more image would cause."""
        probabilities = self.probabilities[sites]
        return len(probabilities) * (1 - self._image_loss.rate) - float(probabilities.sum())

    def discard_state(self) -> None:
        """Reset the probabilities to one half."""
        self._is_updated = False
        self.probabilities = 0.5 * self._traps

    def _set_prior(
        self,
        carried: Floats,
        losses: Sequence[tuple[RateEstimate, Floats]],
        gain: RateEstimate,
        vacancies: Floats,
    ) -> None:
        """Apply each loss, with its trials per atom, to `carried`, and the rate `gain` to `vacancies`."""
        present = carried
        self._loss_causes = []
        for estimate, trial_counts in losses:
            survivors = present * (1 - estimate.rate) ** trial_counts
            self._loss_causes.append(_Cause(estimate, present * trial_counts, present - survivors))
            present = survivors
        self._gain_cause = _Cause(gain, vacancies, gain.rate * vacancies)
        self._present = np.minimum(present + self._gain_cause.events, 1 - MIN_RATE)
        self._lost_in_exposure = np.minimum(
            self._present * EXPOSURE_LOSS_FRACTION * self._image_loss.rate, (1 - self._present) / 2
        )
        self._empty = 1 - self._present - self._lost_in_exposure

    def _estimate_rates(self) -> None:
        """Attribute the last image's atoms and vacancies to their causes: one step of online EM."""
        if not self._is_updated or self._gain_cause is None:
            return
        self._is_updated = False
        absent_weights = (1 - self.probabilities) / (1 - self._present)
        for estimate, trials, events in self._loss_causes:
            estimate.add_counts(float(events @ absent_weights), float(trials.sum()))
        estimate, trials, events = self._gain_cause
        present_weights = self.probabilities / np.maximum(self._present, 1e-30)
        estimate.add_counts(float(events @ present_weights), float(trials.sum()))


class OccupancyTracker:
    """Tracks every species of `lab`. Call one `predict_` method before each `update`.

    `active` is the mask of a chain's active tones, or None if every trap is on.
    """

    def __init__(self, lab: Lab, likelihoods: Likelihoods) -> None:
        self.likelihoods = likelihoods
        self._shape = lab.traps.shape
        self._species_trackers = list(map(_SpeciesTracker, lab.setup.species))
        self._all_sites = np.ones(self._shape, bool).ravel()
        self._loaded_sites = {
            Loading.FRESH: self._all_sites,
            Loading.KEPT: ~self._all_sites,
            Loading.ZONE: lab.loading_zone.build_mask(self._shape).ravel(),
        }

    def predict_load(self, loading: Loading, active: Mask | None) -> None:
        """Predict the first image of a load."""
        for tracker in self._species_trackers:
            tracker.predict_load(loading, self._loaded_sites[loading], self._flatten_mask(active))

    def predict_moves(self, plan: Plan, is_repair: bool, active: Mask | None) -> None:
        """Predict the image after `plan`. `is_repair` is false for the first moves of a load."""
        for tracker in self._species_trackers:
            tracker.predict_moves(plan, is_repair, self._flatten_mask(active))

    def predict_repeat(self, active: Mask | None) -> None:
        """Predict an image that directly follows the last one."""
        for tracker in self._species_trackers:
            tracker.predict_repeat(self._flatten_mask(active))

    def is_success_uncertain(self, target_species: Occupancy) -> bool:
        """Return whether a target that looks complete may hide a vacancy that another image would show."""
        hidden_count = sum(
            tracker.count_hidden_vacancies(target_species.ravel() == species_id)
            for species_id, tracker in enumerate(self._species_trackers, 1)
        )
        return hidden_count > MAX_HIDDEN_VACANCIES

    def is_vacancy_uncertain(self, target_species: Occupancy) -> bool:
        """Return whether the target's vacancies may hide an atom, which a repair would destroy."""
        false_count = 0.0
        for species_id, tracker in enumerate(self._species_trackers, 1):
            probabilities = tracker.probabilities[target_species.ravel() == species_id]
            false_count += float(probabilities[probabilities <= 0.5].sum())
        return false_count > MAX_FALSE_VACANCIES

    def update(self, image: Image, layout: Layout) -> Occupancy:
        """Apply the valid `image`, and return the most probable occupancy."""
        occupancy = np.zeros(len(self._all_sites), np.uint8)
        per_species = zip(self._species_trackers, self.likelihoods[layout], image.exposures, strict=True)
        for bit, (tracker, likelihood, exposure) in enumerate(per_species):
            occupancy |= tracker.update(likelihood, exposure.detection.signals).view(np.uint8) << bit
        return occupancy.reshape(self._shape)

    def discard_state(self) -> None:
        """Reset the probabilities after a failure, but retain the estimated rates."""
        for tracker in self._species_trackers:
            tracker.discard_state()

    def _flatten_mask(self, active: Mask | None) -> Mask:
        if active is None:
            return self._all_sites
        return active.ravel()
