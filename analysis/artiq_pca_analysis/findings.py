"""Describe a group of cycles in sentences, with ranked recommendations."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from artiq_pca_analysis.advice import SettingOption
from artiq_pca_analysis.loss_fit import LOSS_KEYS
from artiq_pca_analysis.results import GroupResults
from artiq_pca_analysis.runs import format_local_time
from artiq_pca_analysis.science import describe_threshold_changes
from artiq_pca_analysis.summary import select_loading_images
from artiq_pca_analysis.text_output import (
    END_REASON_TEXTS,
    format_end_reason,
    format_predicted_rate,
    format_slow_cycles,
    get_trap_wording,
)
from artiq_pca_analysis.trends import compute_trends

# Recommendations, ranked by the predicted gain in intact arrays.

# Smaller changes than these are not reported, even if statistically significant.
NOTABLE_GAIN = 0.002
NOTABLE_UNDETECTED_LOSS = 0.01
NOTABLE_SPEED = 0.03
NOTABLE_MISMATCH = 0.05
# A best case is uncertain, so it ranks first only with this many times the gain of a certain option.
BEST_CASE_ODDS = 2.0


def build_recommendations(results: GroupResults) -> Iterator[str]:
    """Yield the changes that would raise the intact fraction, largest first, then the fastest setting."""
    if not results.has_valid_fits:
        return
    recommendations = sorted(
        [*_recommend_settings(results), *_recommend_lower_imaging_loss(results)], reverse=True
    )
    for rank, (_, text) in enumerate(recommendations):
        yield f"{'Also worth trying' if rank else 'What would help most'}: {text}"
    if not results.is_predictable:
        yield "Other settings are not predicted, since most cycles were refills or had a target of their own."
    if results.options:
        if not recommendations:
            varied_settings = get_trap_wording(results.data.runs[0]).varied_settings
            yield f"No change of {varied_settings} is sure to give more intact arrays."
        yield from _recommend_fastest_option(*results.options)
        yield from _report_prediction_mismatch(results)


def _recommend_settings(results: GroupResults) -> Iterator[tuple[float, str]]:
    """Yield (ranking gain, text) for the best certain option and for the best best-case option."""
    improving_options = [
        option for option in results.options[1:] if option.gain.low > 0 and option.gain.value > NOTABLE_GAIN
    ]
    for is_best_case, odds in ((False, 1.0), (True, BEST_CASE_ODDS)):
        if best := next(
            (option for option in improving_options if option.is_best_case == is_best_case), None
        ):
            yield (
                best.gain.value / odds,
                f"{best.name}. The fitted losses predict {format_predicted_rate(best.intact)} intact arrays "
                f"in place of {format_predicted_rate(results.options[0].intact)}{_format_caveat(best)}.",
            )


def _recommend_lower_imaging_loss(results: GroupResults) -> Iterator[tuple[float, str]]:
    trusted = results.data.final_state.trusted
    defect_free_rate = results.data.summary.defect_free_rate.value
    if (gain := defect_free_rate * (math.sqrt(trusted) - trusted)) > NOTABLE_UNDETECTED_LOSS:
        yield (
            gain,
            f"losing fewer atoms in the last image and just after it. {1 - trusted:.0%} of the arrays that "
            f"look defect-free are not, so no way of sorting gives more than {trusted:.0%} "
            f"intact. Half that loss would allow {math.sqrt(trusted):.0%}. Try a shorter or gentler "
            "exposure, better cooling, a quicker readout or a better vacuum.",
        )


def _recommend_fastest_option(as_run: SettingOption, *changes: SettingOption) -> Iterator[str]:
    min_gain_per_s = NOTABLE_SPEED * as_run.intact_per_s.value
    faster = [
        option for option in changes if option.gain_per_s.low > min_gain_per_s and not option.is_best_case
    ]
    if fastest := max(faster, key=lambda option: option.gain_per_s.value, default=None):
        yield (
            f"For the most intact arrays a second: {fastest.name}, with "
            f"{fastest.intact_per_s.value:.3g} in place of "
            f"{as_run.intact_per_s.value:.3g}{_format_caveat(fastest)}."
        )


def _report_prediction_mismatch(results: GroupResults) -> Iterator[str]:
    expected = results.options[0].defect_free_rate
    measured = results.data.summary.defect_free_rate
    many_more_failures = 1 - measured.high > 2 * (1 - expected.low) + NOTABLE_GAIN
    if (
        many_more_failures
        or max(expected.low - measured.high, measured.low - expected.high) > NOTABLE_MISMATCH
    ):
        yield (
            f"The fitted losses predict that {format_predicted_rate(expected)} of these cycles look "
            f"defect-free, but {measured.value:.1%} did. Something else is at work: mend faults, bad traps "
            "and drift first."
        )


def _format_caveat(option: SettingOption) -> str:
    if option.caveat:
        return f" ({option.caveat})"
    return ""


# Findings: sentences that describe a group of cycles.

FindingGenerator = Callable[[GroupResults], Iterator[str]]

# Smaller changes than these are not reported, even if statistically significant.
NOTABLE_CHANGE = 0.01
NOTABLE_FRACTION = 0.1
MAX_LISTED_SITES = 8
# Reported when a larger fraction of the atoms than this is detected as both species.
NOTABLE_CROSSTALK = 0.002
LOSS_HINTS = {
    "transfers": "A longer t1, or better aligned tweezers, may lose fewer; a timing scan tells.",
    "travel": "A longer t2 may lose fewer; a timing scan tells.",
    "time": "Check the vacuum and the traps' noise.",
    "imaging": "Check the imaging light and the cooling.",
}


def build_findings(results: GroupResults) -> list[str]:
    """Return sentences on the outcome, then on errors, then on improvements. They can contain user text."""
    if not len(results.data):
        return ["No cycle has finished."]
    generators = (
        _report_outcome,
        _apply_per_species(_report_lifetime),
        _report_thresholds,
        _report_failures,
        _report_slow_cycles,
        _apply_per_species(_report_lossy_aod),
        _report_wrong_species,
        _apply_per_species(_report_misreads, _report_bad_traps),
        _report_drift,
        _apply_per_species(_report_atom_shortage),
        build_recommendations,
        _apply_per_species(_report_losses),
        _report_timing,
    )
    return [finding for generator in generators for finding in generator(results)]


def _apply_per_species(*generators: FindingGenerator) -> FindingGenerator:
    """Return a generator that applies `generators` to each species, prefixing its name if there are two."""

    def generate_findings(results: GroupResults) -> Iterator[str]:
        for generator in generators:
            for species_results in results.species_analyses:
                name = species_results.data.species_name
                yield from (
                    f"{name}: {finding}" if name else finding for finding in generator(species_results)
                )

    return generate_findings


def _report_outcome(results: GroupResults) -> Iterator[str]:
    summary = results.data.summary
    defect_free_text = (
        f"{summary.defect_free} of {summary.cycles} cycles looked defect-free in their last image"
    )
    filling = f"Filling was {summary.filling.text('.3%')}."
    if math.isnan(results.data.final_state.trusted):
        yield (
            f"{defect_free_text}: {summary.defect_free_rate.text('.1%')}. {filling} "
            "No atom was imaged twice, so "
            "these data cannot tell how many of those arrays were really intact."
        )
        return
    yield (
        f"An estimated {summary.intact.text('.1%')} of the cycles ended with an intact array. "
        f"{defect_free_text}, but "
        f"an image can misread, and an atom can be lost in it or after it. {filling}"
    )


def _report_lifetime(results: GroupResults) -> Iterator[str]:
    if results.lifetime and not results.is_decay_vacuum_loss:
        has_misreads = results.fit and results.fit.misreads_matter
        if has_misreads:
            cause = "many atoms are misread"
        else:
            cause = "atoms are lost at another rate during assembly"
        yield (
            "In the science images, survival decays with a time constant of "
            f"{results.lifetime.format_text()}. That is not taken as the vacuum lifetime, since {cause}."
        )
    elif results.lifetime:
        yield (
            "In the science images, survival falls with the time for which the atoms were held. If nothing "
            f"else takes them, their lifetime is {results.lifetime.format_text()}."
        )


def _report_thresholds(results: GroupResults) -> Iterator[str]:
    return describe_threshold_changes(results.data)


def _report_failures(results: GroupResults) -> Iterator[str]:
    cycles = results.data.cycles
    for outcome, description in END_REASON_TEXTS.items():
        if outcome not in ("defects_left", "no_spares") and (count := results.data.summary.outcomes[outcome]):
            reason = cycles["reason"][cycles["outcome"] == outcome].mode().iloc[0]
            yield f"{count} of {len(cycles)} cycles {description}. Most often: {reason}"
    for run in results.data.runs:
        if run.end_reason != "finished":
            yield f"{run.path.name} {format_end_reason(run.end_reason)}"
    if bad_frame_count := results.data.summary.bad_measurements:
        images = results.data.measurements
        error_message = images["fault"][~images["good"].astype(bool)].mode().iloc[0]
        yield (
            f"{bad_frame_count} of {len(images)} science images were bad frames, and are left out. "
            f"Most often: {error_message}"
        )


def _report_slow_cycles(results: GroupResults) -> Iterator[str]:
    if results.data.summary.slow:
        yield (
            f"Slow shots: {format_slow_cycles(results.data)}. Look for a busy host or network, or a late "
            "camera. The column `slow` of the table of cycles marks them."
        )


def _report_lossy_aod(results: GroupResults) -> Iterator[str]:
    if results.fit and (worst := results.fit.lossy_aod):
        lost_fractions = results.fit.lost_by_aod
        others = ", ".join(
            f"{fraction.value:.1%} for AOD {aod}" for aod, fraction in lost_fractions.items() if aod != worst
        )
        yield (
            f"AOD {worst} loses far more atoms than the others: "
            f"{lost_fractions[worst].text('.1%')} of those that it "
            f"carries, against {others}. Run Align, and check its RF power and its beam."
        )


def _report_wrong_species(results: GroupResults) -> Iterator[str]:
    if not results.data.species:
        return
    rounds = results.data.rounds
    if (both := rounds["both"].sum()) > NOTABLE_CROSSTALK * rounds["atoms"].sum():
        yield (
            f"{both / rounds['atoms'].sum():.1%} of the atoms were read as both species, and cannot be used. "
            "One species may glow in the other's exposure: check the filters, and both histograms."
        )
    if wrong := results.data.summary.wrong_species:
        yield f"{wrong} of {len(results.data)} cycles ended with the wrong species on a target site."


def _report_misreads(results: GroupResults) -> Iterator[str]:
    # An AOD that fails to capture leaves its atoms in place, which is indistinguishable from misreads.
    if results.fit and results.fit.misreads_matter and not results.fit.lossy_aod:
        yield (
            f"What would help most: better detection. {results.fit.appeared.text('.2%')} of the sites that "
            "should be empty read full in the next image, so images are misread, or tweezers leave their "
            "atoms behind. Look at the histogram, then collect more light or calibrate again. Until then, "
            "the loss budget holds upper limits only."
        )


def _report_bad_traps(results: GroupResults) -> Iterator[str]:
    sites = results.data.sites.set_index("site")
    shape = results.data.runs[0].traps.shape
    flags_by_site = {site: [flag] for site, flag in sites["flag"].items() if flag}
    for site in results.fit.lossy_sites if results.fit else ():
        flags_by_site.setdefault(int(np.ravel_multi_index(site, shape)), []).append(
            "loses atoms between images"
        )
    vacancies = (1 - sites["filling"]) * sites["target"]
    hint = get_trap_wording(results.data.runs[0]).bad_trap_hint
    for flag_set in dict.fromkeys(map(tuple, flags_by_site.values())):
        flagged_sites = [site for site, flags in flags_by_site.items() if tuple(flags) == flag_set]
        site_names = ", ".join(
            results.data.runs[0].format_site(site) for site in flagged_sites[:MAX_LISTED_SITES]
        )
        if len(flagged_sites) > MAX_LISTED_SITES:
            overflow_text = f" and {len(flagged_sites) - MAX_LISTED_SITES} more"
        else:
            overflow_text = ""
        flagged_vacancies = vacancies.loc[flagged_sites].sum()
        if flagged_vacancies:
            vacancy_text = (
                f" {flagged_vacancies / vacancies.sum():.0%} of the vacancies at the end are there."
            )
        else:
            vacancy_text = ""
        yield (
            f"Bad traps ({', '.join(flag_set)}): {site_names}{overflow_text}.{vacancy_text} "
            f"Check their depth and thresholds; {hint}."
        )


def _report_trend(name: str, label: str, results: GroupResults) -> Iterator[str]:
    """Report a drift or a dip of the series `name` of `compute_trends`. `label` is its label in the text."""
    if not (thirds := compute_trends(results.data, 3).get(name)):
        return
    first = thirds[0]
    last = thirds[-1]
    are_disjoint = first.low > last.high or last.low > first.high
    if are_disjoint and abs(first.value - last.value) > NOTABLE_CHANGE:
        yield f"{label} drifted from {first.text('.1%')} at the start to {last.text('.1%')} at the end."
    else:
        yield from _report_dip(results, name, label)


def _report_drift(results: GroupResults) -> Iterator[str]:
    yield from _apply_per_species(partial(_report_trend, "loading", "Loading"))(results)
    yield from _report_trend("defect_free", "The defect-free rate", results)
    cycles = results.data.cycles
    if "drift_warning" in cycles and len(times := cycles["start_time_s"][cycles["drift_warning"] > 0]):
        yield (
            f"The pictures had drifted from the calibration in {len(times)} cycles, first at "
            f"{format_local_time(times.min())}. Calibrate more often."
        )
    runs = [run for run in results.data.runs if "in_doubt" in run.cycles]
    doubt_count = sum(int(run.cycles["in_doubt"].sum()) for run in runs)
    if doubt_count and not cycles["in_doubt"].any():
        yield f"{doubt_count} cycles are left out, because uncorrected drift put their images in doubt."


def _report_dip(results: GroupResults, name: str, label: str) -> Iterator[str]:
    """Report a temporary drop of the series `name`, such as from a laser that was out of lock."""
    value, _, high = np.array(results.trends[name]).T
    if np.isfinite(value).any():
        median = np.median(value[np.isfinite(value)])
    else:
        median = 0
    # Use twice the interval, since the minimum of many bins is biased low.
    if len(low_bins := np.flatnonzero(value + 2 * (high - value) < median - NOTABLE_CHANGE)):
        time_range = results.trends["when"][low_bins[0]].low, results.trends["when"][low_bins[-1]].high
        start, end = (
            format_local_time(timestamp) if results.data.runs[0].lab else f"shot {timestamp:.0f}"
            for timestamp in time_range
        )
        yield (
            f"{label} dipped as low as {value[low_bins].min():.1%} between {start} and {end}, "
            f"from {median:.1%}."
        )


def _report_atom_shortage(results: GroupResults) -> Iterator[str]:
    rounds = results.data.rounds
    # With zone reloading, a single load is not expected to fill the target.
    if results.data.runs[0].lab is None or (rounds["loading"] == "zone").any():
        return
    cycles = results.data.cycles
    rounds = rounds.assign(required=np.repeat(cycles["target_sites"].to_numpy(), cycles["rounds"]))
    loads = select_loading_images(rounds)
    if len(short_loads := loads[loads["atoms"] < loads["required"]]) > NOTABLE_FRACTION * len(loads):
        yield (
            f"{len(short_loads)} of {len(loads)} loads had too few atoms: the target needs "
            f"{short_loads['required'].max()}, and a load brings {loads['atoms'].mean():.1f}. "
            "Load better, or add traps."
        )
    repairs = rounds[(rounds["round"] > 0) & rounds["good"] & (rounds["loading"] == "fresh")]
    exhausted_count = int((repairs["atoms"] < repairs["required"]).sum())
    if 2 * exhausted_count >= (failed := results.data.summary.outcomes["defects_left"]) > 1:
        yield (
            f"Of the {failed} cycles that ended with defects, {exhausted_count} had no spare atom left to "
            "repair with, so more rounds would not have saved them."
        )


def _report_losses(results: GroupResults) -> Iterator[str]:
    if (fit := results.fit) is None or fit.misreads_matter:
        return
    if not fit.atoms_lost:
        yield f"No atom was lost in {fit.plans} plans, so the loss budget holds upper limits only."
        return
    atoms = fit.atoms_per_cycle
    total = sum(estimate.value for estimate in atoms.values())
    largest = max(atoms, key=lambda name: atoms[name].value)
    causes = next((pair for pair in fit.confounded if largest in pair), (largest,))
    other_upper_bounds = [estimate.high for name, estimate in atoms.items() if name not in causes]
    if len(causes) == 1:
        lower_bound = atoms[largest].low
        is_undetermined = LOSS_KEYS[largest] in fit.undetermined
        if is_undetermined:
            loss_text = f"at most {min(atoms[largest].high, total):.3g}"
        else:
            loss_text = atoms[largest].text()
    else:
        lower_bound = total - sum(other_upper_bounds)
        loss_text = f"about {sum(atoms[name].value for name in causes):.3g}"
    if lower_bound > max(other_upper_bounds):
        attribution = f"is to {' or '.join(causes)}"
        hints = [LOSS_HINTS[name] for name in causes]
    else:
        attribution = f"may be to {' or '.join(causes)}"
        hints = ["More cycles would tell."]
    yield (
        f"The largest loss {attribution}: {loss_text} of the {total:.3g} atoms that a cycle loses"
        f"{' outside its bad traps' if fit.lossy_sites else ''}. {' '.join(hints)}"
    )
    for pair in fit.confounded:
        if pair == ("time", "imaging"):
            separating_change = "a far longer sequence.readout_ms"
        else:
            separating_change = get_trap_wording(results.data.runs[0]).separating_change
        yield (
            f"These data cannot tell loss to {pair[0]} from loss to {pair[1]}; only their sum is sure. "
            f"To part them, add a run with {separating_change}, and fit both with --pool."
        )


def _report_timing(results: GroupResults) -> Iterator[str]:
    summary = results.data.summary
    nominal = summary.nominal_ms.value
    played = summary.played_ms.value
    if played > (1 + NOTABLE_FRACTION) * nominal:
        yield (
            f"The back end took {played / nominal:.2f} times the planned time ({played:.3g} ms a cycle "
            f"for {nominal:.3g} ms). `artiq-pca check` says why."
        )
    if (waiting := summary.budget_ms.get("core waits for the host")) and (
        waiting.low > summary.budget_ms["moves"].high
    ):
        yield (
            f"The atoms wait longer for the host, {waiting.text(unit='ms')}, than for the first round's "
            "moves. The latency budget shows the host's own share; the rest is the camera and the network."
        )
