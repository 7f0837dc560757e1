"""Estimates with 95 % confidence intervals.

Each function imports SciPy itself: ARTIQ's repository scan and the study's workers import this module.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from artiq_pca.array_types import Floats, Ints

CONFIDENCE_LEVEL = 0.95
TAIL_PROBABILITY = (1 - CONFIDENCE_LEVEL) / 2
# A fitted parameter is determined if high / low of its interval is at most this. A count needs ten events.
MAX_BOUND_RATIO = 4.0


class Estimate(NamedTuple):
    """A value and its interval. All three are NaN with no data; only `value` is if it is not determined."""

    value: float
    low: float
    high: float

    @property
    def is_determined(self) -> bool:
        """Whether the interval of this positive parameter is narrow enough to report its value."""
        return bool(0 < self.high <= MAX_BOUND_RATIO * self.low < math.inf)

    def scale_by(self, factor: float) -> "Estimate":
        """Return this estimate multiplied by a positive, exact `factor`."""
        return Estimate(self.value * factor, self.low * factor, self.high * factor)

    def to_complement(self) -> "Estimate":
        """Return one minus this proportion."""
        return Estimate(1 - self.value, 1 - self.high, 1 - self.low)

    def to_reciprocal(self) -> "Estimate":
        """Return the reciprocal of this rate. A value or bound of 0 becomes infinite."""
        return Estimate(*(1 / rate if rate else math.inf for rate in (self.value, self.high, self.low)))

    def clip_bounds(self, minimum: float, maximum: float = math.inf) -> "Estimate":
        """Clip to the quantity's valid range, which Student's interval can exceed with few samples."""
        return Estimate(*np.clip(self, minimum, maximum).tolist())

    def text(self, spec: str = ".3g", unit: str = "") -> str:
        """Format the estimate with the number format `spec` and `unit`. An unbounded side is omitted."""
        value, low, high = (_format_number(x, spec) for x in self)
        unit = f" {unit}" if unit else ""
        if math.isnan(self.value):
            if math.isnan(self.low):
                return "no data"
            limits = []
            if self.low:
                limits.append(f"at least {low}{unit}")
            if self.high < math.inf:
                limits.append(f"at most {high}{unit}")
            return ", ".join(["not determined", *limits])
        if math.isinf(self.value):
            if math.isfinite(self.low):
                return f"at least {low}{unit}"
            return "no data"
        bounds = {
            (True, True): f" [{low}, {high}]",
            (True, False): f" [at least {low}]" if self.low else " [too few data for an interval]",
            (False, True): f" [at most {high}]",
        }
        return f"{value}{unit}{bounds.get((math.isfinite(self.low), math.isfinite(self.high)), '')}"

    def to_dict(self) -> dict[str, float | None]:
        """Return the fields for JSON, with None for NaN and infinity."""
        return {
            name: float(x) if math.isfinite(x) else None for name, x in zip(self._fields, self, strict=True)
        }


UNKNOWN = Estimate(math.nan, math.nan, math.nan)


class RunningProportion:
    """A running proportion of trials that are grouped in shots. Losses within a shot can be correlated."""

    def __init__(self) -> None:
        self.shots = self._trials = self._hits = 0
        self._trials_squared = self._products = self._hits_squared = 0

    def add_shot(self, hits: int, trials: int) -> None:
        """Count one shot."""
        self.shots += 1
        self._hits += hits
        self._trials += trials
        self._hits_squared += hits * hits
        self._products += hits * trials
        self._trials_squared += trials * trials

    @property
    def value(self) -> float:
        """The proportion of hits, from 0 to 1, or NaN before the first trial."""
        if self._trials:
            return self._hits / self._trials
        return math.nan

    @property
    def error(self) -> float:
        """The standard error from the scatter between shots, and at least that of independent trials."""
        if not self._trials:
            return math.nan
        proportion = self.value
        smoothed = (self._hits + 0.5) / (self._trials + 1)
        scatter = self._hits_squared - 2 * proportion * self._products + proportion**2 * self._trials_squared
        scatter *= self.shots / max(self.shots - 1, 1)
        return math.sqrt(max(scatter, self._trials * smoothed * (1 - smoothed))) / self._trials


def to_json_value(value: Any) -> Any:
    """Return `value` with each nested `Estimate` converted to a dictionary."""
    if isinstance(value, Estimate):
        return value.to_dict()
    if isinstance(value, dict):
        return {key: to_json_value(item) for key, item in value.items()}
    if isinstance(value, list):
        return [to_json_value(item) for item in value]
    return value


def _format_number(number: float, spec: str) -> str:
    if spec.endswith("%"):
        # Rounding must not turn a value below 100 % into 100 %.
        texts = (f"{number:.{decimals}%}" for decimals in range(int(spec[1:-1]), 7))
        return next((text for text in texts if float(text[:-1]) != 100), f"{number:{spec}}")
    if number == 0 or (spec == ".3g" and abs(number) >= 999.5):
        return f"{number:.0f}"
    return f"{number:{spec}}"


def compute_t_quantile(degrees_of_freedom: ArrayLike) -> Floats:
    """Return the half-width of Student's interval in standard errors; 1.96 in the normal limit."""
    from scipy import special

    return special.stdtrit(degrees_of_freedom, 1 - TAIL_PROBABILITY)


def compute_binomial_bounds(hits: ArrayLike, trials: ArrayLike) -> tuple[Floats, Floats]:
    """Return the element-wise Clopper-Pearson interval, whose coverage is at least the nominal level."""
    from scipy import special

    k = np.asarray(hits, float)
    n = np.asarray(trials, float)
    low = np.where(k > 0, special.betaincinv(k, n - k + 1, TAIL_PROBABILITY), 0.0)
    return low, np.where(k < n, special.betaincinv(k + 1, n - k, 1 - TAIL_PROBABILITY), 1.0)


def estimate_proportion(hits: float, trials: float) -> Estimate:
    """Estimate the proportion of `hits` among independent `trials`."""
    if not trials:
        return UNKNOWN
    low, high = compute_binomial_bounds(hits, trials)
    return Estimate(float(hits / trials), float(low), float(high))


def compute_poisson_bounds(count: float) -> tuple[float, float]:
    """Return the exact (Garwood) interval for the mean of a Poisson `count`."""
    from scipy import special

    if count > 0:
        low = special.gammaincinv(count, TAIL_PROBABILITY)
    else:
        low = 0.0
    return float(low), float(special.gammaincinv(count + 1, 1 - TAIL_PROBABILITY))


def combine_errors(*estimates: Estimate) -> Estimate:
    """Combine independent errors in quadrature. All `estimates` are intervals around the same value."""
    value = estimates[0].value
    below = math.hypot(*(estimate.value - min(estimate) for estimate in estimates))
    above = math.hypot(*(max(estimate) - estimate.value for estimate in estimates))
    return Estimate(value, value - below, value + above)


def estimate_site_fraction(fractions: ArrayLike, sites: ArrayLike) -> Estimate:
    """Estimate the mean of per-shot fractions. `sites` is the site count, a scalar or one per shot."""
    values = np.asarray(fractions, float)
    if not values.size:
        return UNKNOWN
    trials = np.full(values.shape, np.asarray(sites).mean())
    return estimate_clustered_proportion(values * trials, trials)


def estimate_clustered_proportion(hits: ArrayLike, trials: ArrayLike) -> Estimate:
    """Estimate the overall proportion from the per-shot counts `hits` and `trials`."""
    if not np.size(trials):
        return UNKNOWN
    return Estimate(*estimate_grouped_proportions(hits, trials, np.zeros(np.size(trials), int))[0].tolist())


def estimate_grouped_proportions(hits: ArrayLike, trials: ArrayLike, group_indices: Ints) -> Floats:
    """Return (value, low, high) of `hits` / `trials` for each group of shots; NaN for one with no trial.

    Each argument has one entry per shot. Sites of one shot can fail together, so the trial count is reduced
    to what the variance between shots supports (Korn and Graubard's method).
    """
    hits = np.asarray(hits, float)
    trials = np.asarray(trials, float)
    shot_counts = np.bincount(group_indices, trials > 0)
    totals = np.bincount(group_indices, trials)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.minimum(np.bincount(group_indices, hits) / totals, 1.0)
        squares = np.bincount(group_indices, (hits - values[group_indices] * trials) ** 2)
        variances = squares / totals**2 * shot_counts / (shot_counts - 1)
        small_sample_factors = (compute_t_quantile(math.inf) / compute_t_quantile(shot_counts - 1)) ** 2
        # fmin ignores the NaN of a group with one shot, or with no variance at a value of 0 or 1.
        totals = np.fmin(totals, small_sample_factors * values * (1 - values) / variances)
    bounds = np.where(np.isnan(values), np.nan, compute_binomial_bounds(values * totals, totals))
    return np.column_stack([values, *bounds])


def estimate_mean(samples: ArrayLike) -> Estimate:
    """Estimate the mean of the finite `samples`, with Student's interval."""
    values = _select_finite_samples(samples)
    if values.size < 2:
        if values.size:
            return UNKNOWN._replace(value=float(values[0]))
        return UNKNOWN
    centre = float(values.mean())
    half_width = float(compute_t_quantile(values.size - 1) * values.std(ddof=1) / math.sqrt(values.size))
    return Estimate(centre, centre - half_width, centre + half_width)


def estimate_quantile(samples: ArrayLike, probability: float) -> Estimate:
    """Estimate the quantile `probability` from order statistics. With too few samples a bound is infinite."""
    from scipy import special

    values = np.sort(_select_finite_samples(samples))
    if not values.size:
        return UNKNOWN
    cumulative = special.bdtr(np.arange(values.size + 1), values.size, probability)
    low, high = np.searchsorted(cumulative, [TAIL_PROBABILITY, 1 - TAIL_PROBABILITY])
    bounded = np.concatenate([[-np.inf], values, [np.inf]])
    return Estimate(float(np.quantile(values, probability)), float(bounded[low]), float(bounded[high + 1]))


def estimate_rate(proportion: Estimate, durations_s: ArrayLike) -> Estimate:
    """Estimate successes per second from their `proportion` of the cycles and `durations_s` (NaN if unknown).

    Failures take longer than successes, so the bounds of the two intervals are paired.
    """
    duration = estimate_mean(durations_s)
    if not duration.value > 0:
        return UNKNOWN
    max_rate = proportion.high / duration.low if duration.low > 0 else math.inf
    return Estimate(proportion.value / duration.value, proportion.low / duration.high, max_rate)


def _select_finite_samples(samples: ArrayLike) -> Floats:
    values = np.asarray(samples, float)
    return values[np.isfinite(values)]
