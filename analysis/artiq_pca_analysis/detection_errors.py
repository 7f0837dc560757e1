"""Separate detection errors from atom losses, using pairs of images.

Signals are quantised into a few levels, which reduces a million pairs to a short table of counts.

During an image, a trap is empty, retains its atom, or loses it at a random time. Each case has its own signal
distribution, and the next image shows whether the atom was still there. The probabilities and the first two
distributions are fitted by expectation maximisation. The third distribution lies between them, since an atom
fluoresces until it is lost.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import special

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.jit import COMPILED
from artiq_pca.statistics import Estimate, estimate_proportion
from artiq_pca_analysis.images import read_atom_transport, read_detections, read_signals, read_tracked_species
from artiq_pca_analysis.runs import NO_IMAGE_OUTCOMES, Run, RunSelections
from artiq_pca_analysis.site_statistics import find_lossy_traps

# Pair each site's signal with the signal of the same atom one image earlier.

# The bin edges of the normalised signal: about 0 for an empty trap, and about 1 for an atom.
BIN_EDGES = np.array([0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.15])
BINS = len(BIN_EDGES) + 1
# A level is a signal's bin, plus BINS if the site was detected as full. NO_SIGNAL_LEVEL: no earlier signal.
LEVELS = NO_SIGNAL_LEVEL = 2 * BINS
# A site's mean signal has the same weight as the array's mean after this many samples.
MIN_TRUSTED_SIGNALS = 20
# A long run is subsampled to about this many site signals. Replaying its plans is slow without numba.
MAX_SIGNALS = 1_500_000 if COMPILED else 500_000
MIN_IMAGES = 100


class PriorState(IntEnum):
    """The state of a site before its image. Each state has a separate occupation probability."""

    LOADED, EXPECTED_FULL, EXPECTED_EMPTY, HELD_ON_TARGET, HELD_ELSEWHERE, EMPTIED = range(6)
    # Expected full and not moved, after at least two images of this load.
    CONFIRMED_FULL = 6


class Transition(IntEnum):
    """The event between two images of a site. Each has a separate survival probability."""

    NONE, RESTED, SORTED, REPAIRED, READ_EMPTY = range(5)


class TrapClass(IntEnum):
    """Lossy traps get separate loss parameters, since a common mean would hide or spread their losses."""

    ORDINARY, LOSSY_ON_TARGET, LOSSY_ELSEWHERE = range(3)


class SignalPairs(NamedTuple):
    """One entry for each distinct pair. An unpaired signal is stored as a later one with no earlier one."""

    prior_state: Ints
    earlier_trap: Ints
    earlier_level: Ints
    transition: Ints
    later_trap: Ints
    later_level: Ints


_PAIR_CODE_SHAPE = (len(PriorState), len(TrapClass), LEVELS + 1, len(Transition), len(TrapClass), LEVELS)


class _Images(NamedTuple):
    """Good images in time order, as arrays by image or by (image, trap)."""

    signals: Floats
    detected: Mask
    # The state that the next plan starts from.
    tracked: Mask
    # The trap that held the expected atom one image earlier; -1 where no atom is expected.
    origin: Ints
    moved: Mask
    target_mask: Mask
    clear: Mask
    round: Ints
    is_fresh: Mask
    gap_s: Floats
    wait_s: Floats
    # For a cycle's last image, the index of that cycle among the selected cycles; otherwise -1.
    ended_cycle: Ints


@dataclass(frozen=True)
class PairedImages:
    """The pairs of a sample of cycles, and the last image of each."""

    pairs: SignalPairs
    counts: Ints
    # The standard deviations of an empty trap's signal and an atom's, on the scale of `BIN_EDGES`.
    widths: tuple[float, float]
    # The mean time between two images of an atom that was not moved.
    gap_s: float
    # For each last image: the index of its cycle among those selected, and the wait for the host's reply.
    cycles: Ints
    wait_s: Floats
    # By (last image, trap): the index into `pairs` of the pair that ends there, and the target's masks.
    last_pairs: Ints
    target_mask: Mask
    clear: Mask


def pair_images(parts: RunSelections) -> PairedImages | None:
    """Pair the images of these cycles, subsampling a long run evenly. Return None if no image is good."""
    images = _sample_images(parts)
    if images is None:
        return None
    levels, widths = _quantise_signals(images)
    last_codes, other_codes = _encode_pairs(images, levels)
    counts = np.bincount(np.concatenate([last_codes.ravel(), other_codes]))
    (codes,) = np.nonzero(counts)
    is_last = images.ended_cycle >= 0
    static_counts = np.count_nonzero((images.origin >= 0) & ~images.moved, axis=1)
    return PairedImages(
        pairs=SignalPairs(*np.unravel_index(codes, _PAIR_CODE_SHAPE)),
        counts=counts[codes],
        widths=widths,
        gap_s=float(images.gap_s @ static_counts / max(static_counts.sum(), 1)),
        cycles=images.ended_cycle[is_last],
        wait_s=images.wait_s[is_last],
        last_pairs=(np.cumsum(counts > 0) - 1)[last_codes],
        target_mask=images.target_mask[is_last],
        clear=images.clear[is_last],
    )


def _sample_images(parts: RunSelections) -> _Images | None:
    site_count = parts[0][0].traps.size
    max_images = max(MAX_SIGNALS // site_count, MIN_IMAGES)
    chunks = []
    cycle_offset = 0
    for run, rows in parts:
        # Use short chunks, so that the sample covers the entire run.
        chunk_ids = run.cycles["first_round"].to_numpy()[rows] // max(max_images // 20, 1)
        for indices in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(chunk_ids)) + 1):
            chunks.append((run, rows[indices], cycle_offset + indices))
        cycle_offset += len(rows)
    image_count = sum(int(run.cycles["rounds"].to_numpy()[rows].sum()) for run, rows in parts)
    chunk_count = min(len(chunks), -(-len(chunks) * max_images // max(image_count, 1)))
    chunk_images = [
        _read_images(*chunks[index]) for index in np.linspace(0, len(chunks) - 1, chunk_count).astype(int)
    ]
    good_chunks = [chunk for chunk in chunk_images if chunk is not None]
    if good_chunks:
        return _Images(*map(np.concatenate, zip(*good_chunks, strict=True)))
    return None


def _read_images(run: Run, rows: Ints, cycle_indices: Ints) -> _Images | None:
    round_rows = run.get_round_rows(rows)
    round_rows = round_rows[run.rounds["good"].to_numpy()[round_rows]]
    if not len(round_rows):
        return None
    rounds = run.rounds.iloc[round_rows]
    traps = run.traps.ravel()
    has_previous_round = rounds["round"].to_numpy() > 0
    signals = read_signals(run, round_rows)[:, run.traps]
    detected = read_detections(run, round_rows)[:, run.traps]
    origin = np.full(detected.shape, -1, np.int32)
    moved = np.zeros(detected.shape, bool)
    if has_previous_round.any():
        transport = read_atom_transport(run, round_rows[has_previous_round] - 1)
        trap_of_site = np.append(np.cumsum(traps) - 1, -1)
        origin[has_previous_round] = trap_of_site[transport.origin[:, traps]]
        moved[has_previous_round] = transport.moved[:, traps]
    cycles = run.cycles.iloc[rows]
    row_indices = np.searchsorted(cycles["first_round"], round_rows, side="right") - 1
    shows_end = round_rows == cycles["last_good_round"].to_numpy()[row_indices]
    shows_end &= ~cycles["outcome"].isin(NO_IMAGE_OUTCOMES).to_numpy()[row_indices]
    target = cycles["target"].to_numpy()[row_indices]
    return _Images(
        signals=np.nan_to_num(signals, posinf=0, neginf=0),
        detected=detected,
        tracked=read_tracked_species(run, round_rows)[:, run.traps] & run.species_id != 0,
        origin=origin,
        moved=moved,
        target_mask=run.target_masks.reshape(len(run.targets), -1)[:, traps][target],
        clear=np.array([cycle_target.clear.ravel()[traps] for cycle_target in run.targets])[target],
        round=rounds["round"].to_numpy(),
        is_fresh=(rounds["loading"] == "fresh").to_numpy(),
        gap_s=np.nan_to_num(rounds["timeline_s"].diff().to_numpy()).clip(0, 1e6) * has_previous_round,
        wait_s=np.nan_to_num(rounds["wait_s"].to_numpy()).clip(0, 1e6),
        ended_cycle=np.where(shows_end, cycle_indices[row_indices], -1),
    )


def _quantise_signals(images: _Images) -> tuple[Ints, tuple[float, float]]:
    """Return the level of each signal, and the standard deviations of the empty and full signals."""

    def estimate_mean_signals(mask: Mask) -> Floats:
        totals = (images.signals * mask).sum(axis=0, dtype=float)
        counts = mask.sum(axis=0)
        overall = totals.sum() / max(counts.sum(), 1)
        return (totals + MIN_TRUSTED_SIGNALS * overall) / (counts + MIN_TRUSTED_SIGNALS)

    dark = estimate_mean_signals(~images.detected)
    bright = estimate_mean_signals(images.detected)
    scaled = images.detected.astype(np.float32)
    np.divide(images.signals - dark, bright - dark, out=scaled, where=bright > dark, casting="unsafe")
    # Use the quartiles, which are insensitive to the few atoms that are lost during an image.
    samples = (scaled[mask][:100_000] for mask in (~images.detected, images.detected))
    empty, full = (
        np.ptp(np.quantile(sample, [0.25, 0.75])) / 1.35 if len(sample) else 0.0 for sample in samples
    )
    levels = np.searchsorted(BIN_EDGES, scaled).astype(np.int32) + BINS * images.detected
    return levels, (float(empty), float(full))


def _encode_pairs(images: _Images, levels: Ints) -> tuple[Ints, Ints]:
    """Encode each pair as an integer. Return the last images' codes, by (image, trap), and the others."""
    follows = (images.round > 0)[:, np.newaxis]
    expected = images.origin >= 0
    is_confirmed = expected & ~images.moved & (images.round > 1)[:, np.newaxis]
    prior_state = np.select(
        [is_confirmed, expected, follows, images.is_fresh[:, np.newaxis], images.target_mask],
        [
            PriorState.CONFIRMED_FULL,
            PriorState.EXPECTED_FULL,
            PriorState.EXPECTED_EMPTY,
            PriorState.LOADED,
            PriorState.HELD_ON_TARGET,
        ],
        PriorState.HELD_ELSEWHERE,
    )
    trap_classes = _classify_traps(images)
    moves = np.where(images.round == 1, Transition.SORTED, Transition.REPAIRED)[:, np.newaxis]
    transition = np.select(
        [expected & images.moved, expected, follows & ~np.roll(images.tracked, 1, axis=0)],
        [moves, Transition.RESTED, Transition.READ_EMPTY],
        Transition.NONE,
    )

    def encode_unpaired(prior_states: Ints | int) -> Ints:
        return np.ravel_multi_index(
            (prior_states, 0, NO_SIGNAL_LEVEL, Transition.NONE, trap_classes, levels), _PAIR_CODE_SHAPE
        )

    unpaired_codes = encode_unpaired(prior_state)
    codes = np.where(follows, encode_unpaired(PriorState.EMPTIED), unpaired_codes)
    image, later = np.nonzero(transition)
    earlier = image - 1, np.where(expected[image, later], images.origin[image, later], later)
    pairs = (
        prior_state[earlier],
        trap_classes[earlier[1]],
        levels[earlier],
        transition[image, later],
        trap_classes[later],
    )
    codes[image, later] = np.ravel_multi_index((*pairs, levels[image, later]), _PAIR_CODE_SHAPE)
    # The plan depends on the signals. So a signal with no later partner must count too, or the
    # earlier signals would be a biased sample.
    is_followed = np.roll(follows, -1)
    has_no_later_signal = np.broadcast_to(is_followed, codes.shape).copy()
    has_no_later_signal[earlier] = False
    is_last = images.ended_cycle >= 0
    return codes[is_last], np.append(
        codes[~is_last & (follows | ~is_followed)[:, 0]], unpaired_codes[has_no_later_signal]
    )


def _classify_traps(images: _Images) -> Ints:
    expected = images.origin >= 0
    missed = expected & ~images.detected
    expected_losses = np.zeros(expected.shape[1])
    for mask in (expected & images.moved, expected & ~images.moved):
        expected_losses += mask.sum(axis=0) * np.count_nonzero(missed & mask) / max(int(mask.sum()), 1)
    lossy = np.where(images.target_mask.any(axis=0), TrapClass.LOSSY_ON_TARGET, TrapClass.LOSSY_ELSEWHERE)
    return np.where(find_lossy_traps(missed.sum(axis=0), expected_losses), lossy, TrapClass.ORDINARY)


# Separate detection errors, losses during an image and losses between images, from pairs of signals.

MAX_STEPS = 400
TOLERANCE = 1e-3
EPSILON = 1e-12
# An atom that was detected as absent may be hit by a tweezer, but at least this fraction is undisturbed.
# Without this bound, every lost atom could be explained as a detection error that is never observed again.
MIN_STATIC_ATOMS = 0.3


class CaseProbabilities(NamedTuple):
    """For each pair, the probabilities of the three cases in one of its images."""

    empty: Floats
    lost: Floats
    retained: Floats


class ImageModel:
    """The fit to `paired`. `later` holds the cases of each pair's later image, given both signals."""

    def __init__(self, paired: PairedImages) -> None:
        self._pairs = pairs = paired.pairs
        self._counts = counts = paired.counts
        self._has_earlier = pairs.earlier_level != NO_SIGNAL_LEVEL
        self._survival_index = pairs.transition * len(TrapClass) + pairs.later_trap
        level_counts = self._sum_by_group(pairs.later_level, 1.0, LEVELS)
        level_counts += self._sum_by_group(pairs.earlier_level, 1.0, LEVELS + 1)[:LEVELS]
        read_full = np.arange(LEVELS) >= BINS
        self._dark, self._bright = (
            _normalise_counts(level_counts * (side + 1e-2) + EPSILON) for side in (~read_full, read_full)
        )
        self._partial = _compute_partial_distribution(paired.widths, level_counts)
        # Split a rough loss estimate evenly as the initial value. It remains where the pairs give no data.
        is_tracked = self._has_earlier & (pairs.transition != Transition.READ_EMPTY)
        half_loss = (
            counts[is_tracked & (pairs.later_level < BINS)].sum() / max(counts[is_tracked].sum(), 1) / 2
        )
        self._lost_in_image = np.full(len(TrapClass), half_loss)
        self._survival = np.full((len(Transition), len(TrapClass)), 1 - half_loss)
        self._survival[Transition.NONE] = 1
        self._filled = np.full(len(PriorState), 0.5)
        likelihood = -np.inf
        for _ in range(MAX_STEPS):
            # Each step increases the likelihood, so a small increase means that the fit has converged.
            earlier, self.later, new_likelihood = self._run_expectation_step()
            if abs(new_likelihood - likelihood) < TOLERANCE:
                break
            self._run_maximisation_step(earlier, self.later)
            likelihood = new_likelihood

    @property
    def static_survival(self) -> float:
        """The probability that a static atom survives the interval between two exposures."""
        return float(self._survival[Transition.RESTED, TrapClass.ORDINARY])

    @property
    def false_empty(self) -> Estimate:
        """The probability that an atom which is retained for a whole image is detected as absent."""
        # This error is observable mostly when a later image detects the atom again, so trials are few.
        trials = self._counts[self._pairs.transition == Transition.READ_EMPTY].sum() * MIN_STATIC_ATOMS
        return estimate_proportion(self._bright[:BINS].sum() * trials, trials)

    @property
    def false_full(self) -> Estimate:
        """The probability that an empty trap is detected as full."""
        trials = self._counts[self._pairs.prior_state == PriorState.EMPTIED].sum()
        return estimate_proportion(self._dark[BINS:].sum() * trials, trials)

    def _run_expectation_step(self) -> tuple[CaseProbabilities, CaseProbabilities, float]:
        """Return the current case probabilities of both images, and the log-likelihood."""
        pairs = self._pairs
        filled = self._filled[pairs.prior_state]
        survival = self._survival.ravel()[self._survival_index]
        first = self._compute_level_likelihoods(
            pairs.earlier_level, self._lost_in_image[pairs.earlier_trap] * self._has_earlier
        )
        second = self._compute_level_likelihoods(pairs.later_level, self._lost_in_image[pairs.later_trap])
        empty = (1 - filled) * first.empty
        lost = filled * first.lost
        retained = filled * first.retained
        arrived = retained * survival
        absent = empty + lost + retained * (1 - survival)
        total = absent * second.empty + arrived * (second.lost + second.retained) + EPSILON**2
        later = CaseProbabilities(
            absent * second.empty / total, arrived * second.lost / total, arrived * second.retained / total
        )
        empty = empty * second.empty / total
        lost = lost * second.empty / total
        return (
            CaseProbabilities(empty, lost, np.maximum(1 - empty - lost, 0)),
            later,
            float(self._counts @ np.log(total)),
        )

    def _compute_level_likelihoods(self, level: Ints, lost_in_image: Floats) -> CaseProbabilities:
        """Return the joint probability of `level` with each case: empty, lost or retained."""
        dark, partial, bright = (
            np.append(distribution, 1)[level] for distribution in (self._dark, self._partial, self._bright)
        )
        return CaseProbabilities(dark, lost_in_image * partial, (1 - lost_in_image) * bright)

    def _run_maximisation_step(self, earlier: CaseProbabilities, later: CaseProbabilities) -> None:
        pairs = self._pairs

        def estimate_level_distribution(first: Floats, second: Floats) -> Floats:
            both = self._sum_by_group(pairs.earlier_level, first, LEVELS + 1)[:LEVELS]
            return _normalise_counts(both + self._sum_by_group(pairs.later_level, second, LEVELS) + EPSILON)

        def sum_by_trap_class(first: Floats, second: Floats) -> Floats:
            both = self._sum_by_group(pairs.earlier_trap, first * self._has_earlier, len(TrapClass))
            return both + self._sum_by_group(pairs.later_trap, second, len(TrapClass))

        self._dark = estimate_level_distribution(earlier.empty, later.empty)
        self._bright = estimate_level_distribution(earlier.retained, later.retained)
        lost = sum_by_trap_class(earlier.lost, later.lost)
        retained = sum_by_trap_class(earlier.retained, later.retained)
        _update_probabilities(self._lost_in_image, lost, lost + retained)
        filled, all_sites = (
            self._sum_by_group(pairs.prior_state, weights, len(PriorState))
            for weights in (1 - earlier.empty, 1.0)
        )
        _update_probabilities(self._filled, filled, all_sites)
        routes = self._survival.size
        arrived, departed = (
            self._sum_by_group(self._survival_index, weights, routes)
            for weights in (1 - later.empty, earlier.retained)
        )
        _update_probabilities(self._survival.reshape(-1), arrived, departed)
        self._survival[Transition.NONE] = 1
        static_survival = self._survival[Transition.RESTED]
        self._survival[Transition.READ_EMPTY] = self._survival[Transition.READ_EMPTY].clip(
            MIN_STATIC_ATOMS * static_survival, static_survival
        )

    def _sum_by_group(self, groups: Ints, weights: Floats | Mask | float, size: int) -> Floats:
        return np.bincount(groups, self._counts * weights, size).astype(float, copy=False)


def _update_probabilities(probabilities: Floats, hits: Floats, trials: Floats) -> None:
    """Set `probabilities` to ``hits / trials`` in place, where there are trials."""
    np.divide(hits.clip(0, trials), trials, out=probabilities, where=trials > 1e-6)


def _normalise_counts(counts: Floats) -> Floats:
    return counts / counts.sum()


def _compute_partial_distribution(widths: tuple[float, float], level_counts: Floats) -> Floats:
    """Return the level distribution of an atom that fluoresces for a random fraction of an image.

    `level_counts` counts all signals by level.
    """
    bright_fraction = (np.arange(50)[:, np.newaxis] + 0.5) / 50
    scatter = np.sqrt((1 - bright_fraction) * widths[0] ** 2 + bright_fraction * widths[1] ** 2) + 1e-3
    bins = np.diff(special.ndtr((BIN_EDGES - bright_fraction) / scatter).mean(axis=0), prepend=0, append=1)
    # Split each bin into empty and full as observed, or at half the signal if the bin has no samples.
    full = (level_counts[BINS:] + EPSILON * (np.append(BIN_EDGES, np.inf) > 0.5)) / (
        level_counts[:BINS] + level_counts[BINS:] + EPSILON
    )
    return np.concatenate([bins * (1 - full), bins * full])
