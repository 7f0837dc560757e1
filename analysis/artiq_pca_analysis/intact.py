"""Estimate the fraction of arrays that were intact at the end of their cycle, unlike their last image.

An atom can be lost late in the last image or just after it, and detection has false positives and negatives.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.statistics import (
    UNKNOWN,
    Estimate,
    combine_errors,
    compute_poisson_bounds,
    estimate_proportion,
)
from artiq_pca_analysis.detection_errors import (
    BINS,
    EPSILON,
    ImageModel,
    PairedImages,
    Transition,
    pair_images,
)
from artiq_pca_analysis.runs import NO_IMAGE_OUTCOMES, RunSelections

# Attributing the missed atoms to causes is about as uncertain as their count.
CORRELATION_ERROR_FACTOR = math.sqrt(2)


class LastImages(NamedTuple):
    """Sampled cycles, as indices into the selected cycles, and the probability that each ended intact."""

    cycles: Ints
    probabilities: Floats
    # For each species: the factors, around 1, by which the error of its fit could move `intact`.
    errors: list[Estimate]


@dataclass(frozen=True)
class FinalStateEstimate:
    """The true final state of one group of cycles, estimated from its images."""

    # The fraction of cycles that ended with an intact array. UNKNOWN if no atom was imaged twice.
    intact: Estimate
    # The fraction of the arrays that looked defect-free that were intact.
    trusted: float = math.nan
    # Per species: the probabilities that an atom is detected as absent, and an empty trap as full.
    false_empty: Estimate = UNKNOWN
    false_full: Estimate = UNKNOWN
    last_images: LastImages | None = field(default=None, repr=False, compare=False)


def combine_final_states(estimates: Sequence[FinalStateEstimate], cycles: pd.DataFrame) -> FinalStateEstimate:
    """Return the estimate for the whole array from those of its species, whose losses are independent."""
    samples = [estimate.last_images for estimate in estimates if estimate.last_images is not None]
    if len(samples) < len(estimates):
        return FinalStateEstimate(UNKNOWN)
    probabilities = np.prod([sample.probabilities for sample in samples], axis=0)
    errors = [error for sample in samples for error in sample.errors]
    # Every species samples the same cycles.
    return _build_final_state(cycles, LastImages(samples[0].cycles, probabilities, errors))


def estimate_final_state(parts: RunSelections, cycles: pd.DataFrame) -> FinalStateEstimate:
    """Fit the images of one species. A cycle that a bad frame or a failure ended is not intact.

    `cycles` is the joined table of `parts`, which must have the same settings.
    """
    run = parts[0][0]
    lab = run.lab
    paired = pair_images(parts) if lab and len(cycles) else None
    if lab is None or paired is None or not paired.pairs.transition.any():
        return FinalStateEstimate(UNKNOWN)
    model = ImageModel(paired)
    readout_s = 1e-3 * lab.sequence.readout_ms
    exposure_s = 1e-3 * lab.sequence.exposure_ms
    gap_fractions = (readout_s + paired.wait_s) / max(paired.gap_s - exposure_s, readout_s, 1e-6)
    present = model.later.retained[paired.last_pairs] * model.static_survival ** gap_fractions[:, np.newaxis]
    probabilities = np.prod(np.where(paired.target_mask, present, 1 - present * paired.clear), axis=1)
    trusted = _compute_masked_mean(probabilities, cycles["defect_free"].to_numpy()[paired.cycles], 1.0)
    estimate = _build_final_state(
        cycles, LastImages(paired.cycles, probabilities, [_estimate_fit_error(paired, trusted)])
    )
    # A chain disables the tone of an atom that was detected as absent, so no later image shows the error.
    false_empty = UNKNOWN if run.needs_rf else model.false_empty
    return replace(estimate, false_empty=false_empty, false_full=model.false_full)


def _build_final_state(cycles: pd.DataFrame, last_images: LastImages) -> FinalStateEstimate:
    # A long run is subsampled, but `defect_free` is known for every cycle.
    is_defect_free = cycles["defect_free"].to_numpy()
    is_sample_defect_free = is_defect_free[last_images.cycles]
    has_final_image = ~cycles["outcome"].isin(NO_IMAGE_OUTCOMES)
    trusted = _compute_masked_mean(last_images.probabilities, is_sample_defect_free, 1.0)
    undetected_intact_fraction = _compute_masked_mean(last_images.probabilities, ~is_sample_defect_free, 0.0)
    value = float(
        is_defect_free.mean() * trusted
        + (has_final_image & ~is_defect_free).mean() * undetected_intact_fraction
    )
    binomial_estimate = estimate_proportion(value * len(cycles), len(cycles))
    intact = combine_errors(
        binomial_estimate, *(error.scale_by(value) for error in last_images.errors)
    ).clip_bounds(0, 1)
    return FinalStateEstimate(intact, trusted, last_images=last_images)


def _compute_masked_mean(probabilities: Floats, mask: Mask, default: float) -> float:
    if mask.any():
        return float(probabilities[mask].mean())
    return default


def _estimate_fit_error(paired: PairedImages, trusted: float) -> Estimate:
    """Return the relative error of `intact`, as factors, from the counting error of the undetected loss."""
    pairs = paired.pairs
    atoms = paired.target_mask.sum() / max(len(paired.target_mask), 1)
    is_static = pairs.transition == Transition.RESTED
    undetected_loss = -math.log(max(trusted, EPSILON)) / max(atoms, 1)
    min_loss = 0.0
    max_loss = math.inf
    # Moved atoms also give an upper bound on the loss, which helps when nearly no atom is static.
    for mask in (is_static | np.isin(pairs.transition, (Transition.SORTED, Transition.REPAIRED)), is_static):
        if trials := paired.counts[mask].sum():
            missed = paired.counts[mask & (pairs.later_level < BINS)].sum()
            low, high = compute_poisson_bounds(missed)
            # The fraction of a missed atom's risk that falls after the last detection.
            fraction = CORRELATION_ERROR_FACTOR * min(
                max((undetected_loss * trials + 1) / (missed + 1), 0.3), 1.0
            )
            if mask is is_static:
                min_loss = max(undetected_loss - fraction * (missed - low) / trials, 0)
                max_loss = min(max_loss, undetected_loss + fraction * (high - missed) / trials)
            else:
                max_loss = max(high / trials, undetected_loss)
    return Estimate(
        1.0, math.exp(atoms * (undetected_loss - max_loss)), math.exp(atoms * (undetected_loss - min_loss))
    )
