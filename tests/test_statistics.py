import numpy as np
import pytest
from scipy import stats

from artiq_pca import statistics
from artiq_pca_analysis.hazards import HazardModel

# Enough that each bound on a coverage lies over four standard errors from what is expected.
TRIALS = 2500


def compute_coverage(estimates, truth):
    return np.mean([low <= truth <= high for _, low, high in estimates])


@pytest.mark.parametrize(("hits", "trials"), [(0, 10), (48, 100), (7, 7)])
def test_proportion_has_exact_interval(hits, trials):
    exact = stats.binomtest(hits, trials).proportion_ci()
    assert statistics.estimate_proportion(hits, trials) == pytest.approx((hits / trials, *exact))


@pytest.mark.parametrize("is_correlated", [False, True])
def test_site_fraction_interval_has_nominal_coverage(is_correlated):
    random = np.random.default_rng(0)
    if is_correlated:
        probabilities = random.uniform(0.3, 0.7, (TRIALS, 40))
    else:
        probabilities = np.full((TRIALS, 40), 0.5)
    shots = random.binomial(400, probabilities) / 400
    assert (
        0.925
        <= compute_coverage((statistics.estimate_site_fraction(run, 400) for run in shots), 0.5)
        <= 0.985
    )


def test_perfect_filling_has_lower_bound():
    assert statistics.estimate_site_fraction([1.0] * 10, 100) == pytest.approx((1, 0.025 ** (1 / 1000), 1))


def test_quantile_mean_and_rate_intervals_have_nominal_coverage():
    random = np.random.default_rng(1)
    runs = random.exponential(size=(TRIALS, 200))
    assert (
        0.93 <= compute_coverage((statistics.estimate_quantile(run, 0.5) for run in runs), np.log(2)) <= 0.985
    )
    assert 0.925 <= compute_coverage(map(statistics.estimate_mean, runs), 1.0) <= 0.975
    hits = random.random((TRIALS, 200)) < 0.8
    rates = (
        statistics.estimate_rate(statistics.estimate_proportion(run.sum(), 200), np.where(run, 0.1, 0.3))
        for run in hits
    )
    assert compute_coverage(rates, 0.8 / 0.14) >= 0.93
    assert statistics.estimate_quantile(runs[0, :20], 0.99).high == np.inf


def generate_exposures(random, atom_count=20_000):
    transfers = 2 * random.integers(0, 3, atom_count)
    travel = np.where(transfers, random.integers(1, 9, atom_count), 0)
    return np.stack([transfers, travel, random.choice([0.03, 0.09], atom_count), np.ones(atom_count)], axis=1)


def test_hazard_intervals_have_nominal_coverage():
    random = np.random.default_rng(2)
    truth = np.array([4e-3, 1e-3, 0.1, 3e-3])
    exposure = generate_exposures(random)
    coverages = []
    for _ in range(200):
        lost = random.random(len(exposure)) > np.exp(-exposure @ truth)
        model = HazardModel(exposure.sum(axis=0), exposure[lost])
        coverages += [compute_coverage([model.estimate_hazard(cause)], truth[cause]) for cause in range(4)]
    assert 0.9 <= np.mean(coverages) <= 0.99


def test_collinear_hazards_are_reported_as_correlated():
    random = np.random.default_rng(3)
    exposure = generate_exposures(random)
    exposure[:, 2] = 0.05
    model = HazardModel(exposure.sum(axis=0), exposure[random.random(len(exposure)) < 0.01])
    assert model.compute_correlation_matrix()[2, 3] < -0.99
    assert model.estimate_hazard(2).low == model.estimate_hazard(3).low == 0
    assert model.estimate_hazard(3).high > 0.008 and model.estimate_hazard(2).high > 0.008 / 0.05


def test_estimate_text_omits_exponent_and_infinity():
    assert statistics.Estimate(3421.2, 998.7, np.inf).text(unit="ms") == "3421 ms [at least 999]"
    assert statistics.Estimate(0.0, 0.0, 0.5).to_reciprocal().text(unit="s") == "at least 2 s"


def test_undetermined_estimate_shows_only_bounds():
    assert statistics.Estimate(2.0, 1.0, 4.0).is_determined
    assert not statistics.Estimate(2.0, 0.9, 4.0).is_determined
    assert not statistics.Estimate(0.0, 0.0, 0.0).to_reciprocal().is_determined
    assert statistics.Estimate(np.nan, 0.0, 0.5).text() == "not determined, at most 0.5"
    assert (
        statistics.Estimate(np.nan, 0.0, 0.5).to_reciprocal().text(unit="s") == "not determined, at least 2 s"
    )


def test_percentage_is_not_rounded_to_100():
    assert statistics.Estimate(0.9999, 0.9994, 0.999997).text(".1%") == "99.99% [99.9%, 99.9997%]"
    assert statistics.Estimate(1.0, 0.96, 1.0).text(".1%") == "100.0% [96.0%, 100.0%]"
