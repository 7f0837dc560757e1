"""Detection errors and imaging survival from three images of the same atoms, with no histogram model.

Of a site's eight possible patterns, 101 and 010 determine the two error rates, and 110 and 100 the loss.
The method assumes that a site's three detection errors are independent, and that no trap reloads in between.
Errors may be correlated between the sites of one frame, which share its offset, illumination and vacuum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from artiq_pca.array_types import Floats, Ints
from artiq_pca.errors import InputError
from artiq_pca.statistics import TAIL_PROBABILITY, Estimate, compute_t_quantile, to_json_value

PATTERNS = np.array(list(product((False, True), repeat=3)))
# The true occupancy sequences: never loaded, lost after one image, lost after two, and survived.
HISTORIES = np.tri(4, 3, -1, dtype=bool)
DRAWS = 8000
# With 3 residual degrees of freedom, this deviance is exceeded with a probability of 1e-4.
MAX_DEVIANCE = 21.1
# Enough data resolves any mismatch. It matters above this fraction of the sites whose three readings differ.
MAX_MISMATCH_FRACTION = 0.1
MAX_ERROR_SUM = 0.6


@dataclass(frozen=True)
class Fidelity:
    """Estimates from three images of each load. Each is a probability, from 0 to 1."""

    # One minus the mean of the two error rates.
    fidelity: Estimate
    # The probability that an empty site is detected as occupied, and the reverse.
    false_positive: Estimate
    false_negative: Estimate
    # From one image to the next.
    survival: Estimate
    loading: Estimate
    # The count of each pattern, such as "101".
    patterns: dict[str, int]

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON-serialisable values."""
        return to_json_value(vars(self))


def three_image_fidelity(occupancy: ArrayLike) -> Fidelity:
    """Estimate the error rates from `occupancy`, which holds three consecutive images of each load.

    `occupancy` is [image, site] or [image, row, column]. Raises `InputError` unless the triples are complete,
    include both always-empty and always-occupied sites, and fit the model of loss and independent errors.
    """
    detections = np.asarray(occupancy).astype(bool)
    if detections.ndim < 2 or not detections.size or len(detections) % 3:
        raise InputError(
            f"The three-image method needs three images of each load, but there are "
            f"{len(np.atleast_1d(detections))}. Give whole triples, in order."
        )
    detections = detections.reshape(len(detections) // 3, 3, -1)
    triple_counts = np.array(
        [np.bincount(4 * first + 2 * second + third, minlength=8) for first, second, third in detections]
    )
    counts = triple_counts.sum(axis=0)
    if min(counts[0], counts[7]) < max(5, counts[2], counts[5]):
        raise InputError(
            f"The three-image method needs sites that stay empty and sites that stay full, but saw "
            f"{counts[0]} and {counts[7]} in {counts.sum()}. Give more triples, each of one random load."
        )

    # With probability = sin(angle)**2, every angle has about the same standard error, even near 0.
    def compute_log_likelihood(angles: Floats) -> Floats:
        return np.log(_compute_pattern_probabilities(np.sin(angles) ** 2) + 1e-300) @ counts

    smoothed_counts = counts + 0.5
    guess = [
        smoothed_counts[2] / smoothed_counts[0],
        smoothed_counts[5] / smoothed_counts[7],
        smoothed_counts[7] / (smoothed_counts[6] + smoothed_counts[7]),
        smoothed_counts[4:].sum() / smoothed_counts.sum(),
    ]
    start = np.arcsin(np.sqrt(np.clip(guess, 0, [0.3, 0.3, 1, 1])))
    scale = 1 / np.sqrt(counts.sum())
    fit = optimize.minimize(
        lambda step: compute_log_likelihood(start) - compute_log_likelihood(start + scale * step),
        np.zeros(4),
        method="Powell",
    )
    best_angles = np.arcsin(np.abs(np.sin(start + scale * fit.x)))
    _check_model_fit(counts, np.sin(best_angles) ** 2, len(triple_counts))
    draws, weights = _sample_posterior(compute_log_likelihood, best_angles, scale)

    def compute_quantities(angles: Floats) -> Floats:
        rates = np.sin(angles) ** 2
        return np.concatenate([1 - rates[..., :2].mean(axis=-1, keepdims=True), rates], axis=-1)

    estimates = []
    log_probabilities = np.log(_compute_pattern_probabilities(np.sin(draws) ** 2) + 1e-300)
    for value, values in zip(
        compute_quantities(best_angles).round(12), compute_quantities(draws).T, strict=True
    ):
        order = np.argsort(values)
        low, high = np.interp(
            [TAIL_PROBABILITY, 1 - TAIL_PROBABILITY], weights[order].cumsum(), values[order]
        )
        # A pattern's influence on the estimate is the posterior covariance of the two.
        overdispersion = _estimate_overdispersion(
            triple_counts, (weights * (values - weights @ values)) @ log_probabilities
        )
        low, high = np.clip(
            value + overdispersion * np.array([min(low - value, 0), max(high - value, 0)]), 0, 1
        )
        estimates.append(Estimate(float(value), float(low), float(high)))
    fidelity, false_positive, false_negative, survival, loading = estimates
    # If the imaging light causes the loss, about half of the first image's losses precede detection.
    loading = loading._replace(high=min(2 * loading.high / (1 + survival.value), 1.0))
    patterns = {f"{pattern_index:03b}": int(count) for pattern_index, count in enumerate(counts)}
    return Fidelity(fidelity, false_positive, false_negative, survival, loading, patterns)


def _check_model_fit(counts: Ints, rates: Floats, triple_count: int) -> None:
    """Raise `InputError` unless the four fitted `rates` explain the `counts` [pattern]."""
    expected = np.maximum(counts.sum() * _compute_pattern_probabilities(rates), 1e-300)
    deviances = 2 * special.kl_div(counts, expected)
    mismatch_fraction = np.abs(counts - expected).sum() / 2 / max(counts[1:7].sum(), 1)
    # Errors within a frame may be correlated, and a few triples do not average that out.
    max_fraction = np.clip(triple_count**-0.5, MAX_MISMATCH_FRACTION, 2 * MAX_MISMATCH_FRACTION)
    if deviances.sum() > MAX_DEVIANCE and mismatch_fraction > max_fraction:
        index = int(np.argmax(deviances * (counts > expected)))
        cause = (
            f"the pattern {index:03b} occurs {counts[index]} times, where it predicts {expected[index]:.0f}"
        )
    elif rates[:2].sum() > MAX_ERROR_SUM:
        cause = f"the images barely correlate, as if the error rates were {rates[0]:.0%} and {rates[1]:.0%}"
    else:
        return
    raise InputError(
        f"The three-image model does not fit these images: {cause}. Give three consecutive images of each "
        "load, starting at its first, with equal exposures and no rearrangement, reloading or push-out "
        "between them."
    )


def _estimate_overdispersion(triple_counts: Ints, influences: Floats) -> float:
    """Return the ratio of an estimate's scatter between triples to that for independent sites.

    `triple_counts` is [triple, pattern]. `influences` [pattern] is the change of the estimate per count.
    """
    mean_counts = triple_counts.mean(axis=0)
    influences = influences - mean_counts @ influences / mean_counts.sum()
    independent_variance = mean_counts @ influences**2
    if len(triple_counts) < 2 or not independent_variance:
        return 1.0
    # The scatter is itself an estimate. The floor of 8 degrees of freedom limits the effect of few triples.
    small_sample_factor = compute_t_quantile(max(len(triple_counts) - 1, 8)) / compute_t_quantile(np.inf)
    return max(
        float(small_sample_factor * np.sqrt((triple_counts @ influences).var(ddof=1) / independent_variance)),
        1.0,
    )


def _compute_pattern_probabilities(rates: Floats) -> Floats:
    false_positive, false_negative, survival, loading = np.moveaxis(rates, -1, 0)
    loss = 1 - survival
    histories = np.stack(
        [1 - loading, loading * loss, loading * survival * loss, loading * survival**2], axis=-1
    )
    detection_probability = np.where(
        HISTORIES, 1 - false_negative[..., None, None], false_positive[..., None, None]
    )
    detection_probability = detection_probability[..., None, :]
    return (
        histories[..., None]
        * np.where(PATTERNS, detection_probability, 1 - detection_probability).prod(axis=-1)
    ).sum(axis=-2)


def _sample_posterior(
    compute_log_likelihood: Callable[[Floats], Floats], centre: Floats, scale: float
) -> tuple[Floats, Floats]:
    """Return weighted draws under Jeffreys' prior for each rate, by heavy-tailed importance sampling."""
    rng = np.random.default_rng(0)
    spread = np.full(4, scale)
    for _ in range(3):
        steps = rng.standard_t(5, (DRAWS, 4))
        draws = centre + spread * steps
        log_probabilities = compute_log_likelihood(draws) + 3 * np.log1p(steps**2 / 5).sum(axis=1)
        allowed = ((draws >= 0) & (draws <= np.pi * np.array([0.25, 0.25, 0.5, 0.5]))).all(axis=1)
        weights = np.exp(log_probabilities - log_probabilities.max()) * allowed
        weights /= weights.sum()
        centre = weights @ draws
        spread = 1.2 * np.sqrt(weights @ (draws - centre) ** 2)
    return draws, weights
